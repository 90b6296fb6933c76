"""Which patients' rows were added, removed or changed between two runs, and in which columns."""

import numpy as np
import pandas as pd

from casemix.readers.request import VALUE
from casemix.tasks.stored_patients import OUTCOME

ADDED, REMOVED, CHANGED, SAME = "added", "removed", "changed", "same"
# With no ids, two rows are one patient's if at most this share of their columns differ, or only one does.
MOST_DIFFERENT = 1 / 3
# Beyond so many pairs of unmatched rows at one provider, the file is another extract and not a correction.
MOST_PAIRS = 1_000_000


def matched_rows(old: pd.DataFrame, new: pd.DataFrame, by_id: bool) -> pd.DataFrame:
    """From two tables `patients`: provider, patient, row_old, row_new, change, and the changed `columns`.

    A patient who moves is removed at one provider and added at the other. Without ids, rows are paired by
    their content, so that a file may be sorted anew or lose a row.
    """
    compared = [name for name in new if name in old and name.startswith((VALUE, OUTCOME))]
    both = pd.concat([old[["provider", "patient", *compared]], new[["provider", "patient", *compared]]])
    codes = np.column_stack([pd.factorize(both[name])[0] for name in compared])
    content = pd.util.hash_pandas_object(pd.DataFrame(codes), index=False).to_numpy()
    keys = both[["provider", "patient"]].fillna("").reset_index(drop=True).assign(content=content)
    partner, is_new = np.full(len(keys), -1), np.arange(len(keys)) >= len(old)
    for key in (["patient", "content"], ["patient"] if by_id else ["content"]):
        _pair_equal(keys[["provider", *key]], is_new, partner)
    if not by_id:
        _pair_alike(keys["provider"], codes, is_new, partner)

    listed = np.flatnonzero(is_new | (partner < 0))
    own, other = is_new[listed], partner[listed]
    differs = (codes[listed] != codes[other]) & (other >= 0)[:, None]
    changed = np.flatnonzero(differs.any(axis=1))
    columns = np.full(len(listed), None, object)
    for k in changed:
        columns[k] = _named([name for name, unlike in zip(compared, differs[k], strict=True) if unlike])
    rows = np.concatenate([old["row"], new["row"]])
    table = {
        "row_old": np.where(own, np.where(other >= 0, rows[other], -1), rows[listed]),
        "row_new": np.where(own, rows[listed], -1),
        "change": np.select([~own, other < 0, differs.any(axis=1)], [REMOVED, ADDED, CHANGED], SAME),
        "columns": columns,
    }
    return keys[["provider", "patient"]].iloc[listed].reset_index(drop=True).assign(**table)


def _named(columns: list[str]) -> tuple[str, ...]:
    """The user's own columns or, if an outcome changed through another file, its name."""
    own = [name.removeprefix(VALUE) for name in columns if name.startswith(VALUE)]
    return tuple(own or [f"outcome {name.removeprefix(OUTCOME)}" for name in columns])


def _pair_equal(keys: pd.DataFrame, is_new: np.ndarray, partner: np.ndarray) -> None:
    """Pair the rows that are still single and have equal keys, the first with the first."""
    sides = []
    for side in (~is_new, is_new):
        own = keys[side & (partner < 0)]
        sides.append(own.assign(repeat=own.groupby(list(keys)).cumcount(), place=own.index))
    pairs = sides[0].merge(sides[1], on=[*keys, "repeat"])
    partner[pairs["place_x"]], partner[pairs["place_y"]] = pairs["place_y"], pairs["place_x"]


def _pair_alike(provider: pd.Series, codes: np.ndarray, is_new: np.ndarray, partner: np.ndarray) -> None:
    """Pair each provider's single rows, the most alike first."""
    allowed = max(1, int(MOST_DIFFERENT * codes.shape[1]))
    single = provider[partner < 0]
    for places in single.groupby(single).groups.values():
        before, after = (places.to_numpy()[is_new[places] == side] for side in (False, True))
        if len(before) * len(after) > MOST_PAIRS:
            continue
        unlike = (codes[before][:, None] != codes[after]).sum(axis=2)
        for most in range(1, allowed + 1):
            for j, k in np.argwhere(unlike == most):
                if partner[before[j]] < 0 and partner[after[k]] < 0:
                    partner[before[j]], partner[after[k]] = after[k], before[j]
