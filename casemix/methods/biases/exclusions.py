"""Compare the outcome among those whom each step of the cohort flow leaves out, and those it keeps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from casemix.methods.biases.wording import shown
from casemix.methods.core import Family, Note
from casemix.methods.numerics.design import orthonormal

LEVEL = 0.001
# In standard deviations of the outcome: the gap between the two groups, and how far it moves the average.
LARGE_GAP, LARGE_SHIFT = 0.3, 0.02
# In standard errors of one provider's result.
LARGE_PROVIDER_SHIFT = 1.0
FEWEST = 5
COLUMNS = {
    "step": "string",
    "excluded": "int64",
    "known": "int64",
    "among_excluded": float,
    "among_kept": float,
    "together": float,
    "differs": bool,
}


def excluded_outcomes(
    y: np.ndarray,
    reasons: np.ndarray,
    steps: Sequence[str],
    provider: np.ndarray,
    covariates: Callable[[np.ndarray], np.ndarray],
) -> pd.DataFrame:
    """A row for each of `steps` that left anyone out. `known` counts those of them who have an outcome.

    `provider` holds codes, −1 where there is none. `covariates` gives the coded columns of a mask of rows.
    """
    rows, remaining = [], ~np.isnan(y)
    at = pd.Index(steps).get_indexer(reasons)
    for k in np.unique(at[at >= 0]):
        values, gone = y[remaining], at[remaining] == k
        means = [each.mean() if len(each) else np.nan for each in (values[gone], values[~gone], values)]
        differs = _differs(values, gone, provider[remaining], partial(covariates, remaining))
        rows.append((steps[k], (at == k).sum(), gone.sum(), *means, differs))
        remaining = remaining & (at != k)
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _differs(
    y: np.ndarray, gone: np.ndarray, provider: np.ndarray, covariates: Callable[[], np.ndarray]
) -> bool:
    if gone.sum() < FEWEST or gone.all() or not np.ptp(y) or not _matters(y, gone, provider, y.std()):
        return False
    # To study only the old is no bias, though they die more: a gap that case mix explains does not count.
    columns = orthonormal(covariates()).columns
    left = y - columns @ (columns.T @ y) / len(y)
    return _matters(left, gone, provider, y.std())


def _matters(y: np.ndarray, gone: np.ndarray, provider: np.ndarray, sd: float) -> bool:
    """In the whole cohort, or at any one provider, where others' harmless exclusions could dilute it."""
    gap, shift, p, _ = _gaps(y / sd, gone, np.zeros(len(y), int))
    if ((gap >= LARGE_GAP) & (shift >= LARGE_SHIFT) & (p <= LEVEL)).any():
        return True
    if not (known := provider >= 0).any():
        return False
    gap, shift, p, kept = _gaps(y[known] / sd, gone[known], provider[known])
    large = (gap >= LARGE_GAP) & (shift * np.sqrt(kept) >= LARGE_PROVIDER_SHIFT)
    return bool((large & (p * len(p) <= LEVEL)).any())


def _gaps(y: np.ndarray, gone: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, ...]:
    """For groups with enough on both sides: the gap, the shift in the mean, its p-value, and those kept."""
    lost, kept = (np.bincount(groups, side) for side in (gone, ~gone))
    enough = (lost >= FEWEST) & (kept > 0)
    lost, kept = lost[enough], kept[enough]
    sums = [np.bincount(groups, y * side)[enough] for side in (gone, ~gone)]
    gap = np.abs(sums[0] / lost - sums[1] / kept)
    # A provider with a high rate of a rare outcome varies more than the cohort does.
    variance = np.bincount(groups, y**2)[enough] / (lost + kept) - (sum(sums) / (lost + kept)) ** 2
    z = gap / np.sqrt(np.maximum(variance, 1) * (1 / lost + 1 / kept))
    # One patient with an extreme value is no pattern, however small the normal tail says its chance is.
    reach = pd.Series(np.abs(y - np.median(y))).groupby(groups).max()
    reach = reach[np.flatnonzero(enough)].to_numpy()
    p = np.where(gap * np.minimum(lost, kept) > 2 * reach, 2 * ndtr(-z), 1.0)
    return gap, gap * lost / (lost + kept), p, kept


def exclusion_notes(
    table: pd.DataFrame, outcome: str, family: Family, advice: Mapping[str, str | None]
) -> Iterator[Note]:
    """`advice` says what to do about each step."""
    show = partial(shown, family=family)
    for row in table[table["differs"]].to_dict("records"):
        text = (
            f"Who is left out as {row['step']!r} depends on the outcome: {outcome} is "
            f"{show(row['among_excluded'])} among them and {show(row['among_kept'])} among those kept "
            f"({show(row['together'])} together). "
        )
        usual = "Results describe only those kept, and favour a provider that loses more of its bad outcomes."
        yield Note(text + (advice.get(row["step"]) or usual), row["known"], warning=True)
