"""How complete each provider's data are, and the bounds on its result (Manski's) that follow."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from casemix.errors import count, listing
from casemix.methods.biases.wording import percent, shown
from casemix.methods.core import Family, Groups, Note, Outcome

MORE, FEWER = "more missing", "fewer missing"
FALSE_DISCOVERY_RATE = 0.01
# An outcome with no bounds is filled from this far into each tail, so that one wild value decides nothing.
TAIL = 0.01
NAMED = 3


def extremes(outcome: Outcome, known: np.ndarray) -> tuple[int, int]:
    """The places of two patients in a mask whose outcomes stand for the lowest and the highest case."""
    rows, y = np.flatnonzero(known), outcome.y
    keys = [] if outcome.exposure is None else [outcome.exposure[rows]]
    if outcome.follow_up is not None:
        # The extremes are the earliest event, and the longest time without one.
        keys.append(outcome.follow_up.time[rows] * (-1 if getattr(outcome.family, "rises", False) else 1))
    order = rows[np.lexsort([*keys, y[rows]])]
    inward = int(TAIL * len(order))
    # With a rare event, the percentile is the usual value, and the event itself is the extreme.
    usual = y[order[len(order) // 2]]
    low, high = order[inward], order[-1 - inward]
    return int(low if y[low] < usual else order[0]), int(high if y[high] > usual else order[-1])


def crude(outcome: Outcome, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The unadjusted result for each code, on the patients in a mask; NaN for a code that has none."""
    sizes = np.bincount(codes[rows], minlength=codes.max() + 1)
    found, order = np.full(len(sizes), np.nan), np.flatnonzero(rows)[np.argsort(codes[rows], kind="stable")]
    if rows.any():
        found[sizes > 0] = outcome.take(order).raw(Groups.of_sizes(sizes[sizes > 0]))
    return found


def completeness(
    codes: np.ndarray, outcome: Outcome, absent: np.ndarray, gaps: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each provider's code, from every patient who should have an outcome, with one or not."""
    patients, missing = np.bincount(codes), np.bincount(codes, absent).astype(int)
    known, (low, high) = outcome.y[~absent], outcome.y[list(extremes(outcome, ~absent))]
    # The outcomes that would have to be hidden to move a result by its standard error.
    enough = known.std() * np.sqrt(patients) / max(high - known.mean(), known.mean() - low, 1e-300)
    share = missing / patients
    rest = (1 - share) * np.nan_to_num(crude(outcome, codes, ~absent))
    table = {
        "patients": patients,
        "missing": missing,
        "missing_share": share,
        **_against_the_others(patients, missing, enough),
        "raw": crude(outcome, codes, ~np.isnan(outcome.y)),
        "lowest": rest + low * share,
        "highest": rest + high * share,
        "low_fill": low,
        "high_fill": high,
    }
    return pd.DataFrame(table | _covariate_gaps(codes, gaps))


def _against_the_others(
    patients: np.ndarray, missing: np.ndarray, enough: np.ndarray
) -> dict[str, np.ndarray]:
    """Fisher's exact test against the usual providers. A second round finds those whom the first hid."""
    more = np.zeros(len(patients), bool)
    if not missing.any():
        return {"elsewhere": 0.0 * more, "p_value": 1.0 + more, "unusual": np.full(len(more), "")}
    # Slow to load, and needed only here.
    from scipy.stats import false_discovery_control, hypergeom

    for _ in range(2):
        others, lacking = (each[~more].sum() - each * ~more for each in (patients, missing))
        share = lacking / np.maximum(others, 1)
        excess, margins = missing - share * patients, (others + patients, lacking + missing, patients)
        p = hypergeom.sf(missing - 1, *margins).clip(0, 1)
        more = more | ((false_discovery_control(p) <= FALSE_DISCOVERY_RATE) & (excess >= enough))
    at_most = (1 - p + hypergeom.pmf(missing, *margins)).clip(0, 1)
    fewer = false_discovery_control(at_most) <= FALSE_DISCOVERY_RATE
    unusual = np.select([more, fewer & (-excess >= enough)], [MORE, FEWER], "")
    return {"elsewhere": np.where(others > 0, share, np.nan), "p_value": p, "unusual": unusual}


def _covariate_gaps(codes: np.ndarray, lacking: Mapping[str, np.ndarray]) -> dict[str, object]:
    patients, any_gap = np.bincount(codes), np.zeros(len(codes), bool)
    most, worst = np.zeros(len(patients)), np.full(len(patients), "", object)
    for name, gap in lacking.items():
        gaps = np.bincount(codes, gap)
        worst[gaps > most] = str(name)
        most, any_gap = np.maximum(most, gaps), any_gap | gap
    return {
        "incomplete_share": np.bincount(codes, any_gap) / patients,
        "least_complete": pd.array(worst, "string"),
        "least_complete_share": most / patients,
    }


def completeness_notes(table: pd.DataFrame, outcome: str, family: Family) -> Iterator[Note]:
    more = table[table["unusual"] == MORE].sort_values("missing_share", ascending=False, kind="stable")
    if len(more):
        each = [
            f"{row['provider']} ({percent(row['missing_share'])} missing, so its raw result could be "
            f"{shown(row['lowest'], family)} to {shown(row['highest'], family)})"
            for row in more.to_dict("records")
        ]
        usual = table[table["unusual"] != MORE]
        text = (
            f"Outcome {outcome} is missing unusually often at {count(len(more), 'provider')}: "
            f"{listing(each, NAMED)}. Elsewhere {percent(usual['missing'].sum() / usual['patients'].sum())} "
            "are missing. Such a provider is left out of the average, and is flagged only if it would be "
            "whatever the missing outcomes are. Ask it for them."
        )
        yield Note(text, int(more["missing"].sum()), warning=True)
