"""Which patients are of the target's kind. A provider's test on a narrow target uses only those."""

import numpy as np

from casemix.methods.core import Cohort, Target
from casemix.methods.numerics.design import split_directions

# A target that this share of patients are like is no narrower than the cohort.
NEARLY_ALL = 0.8
# However extreme the target, the nearest patients up to this share count as like it.
FEWEST = 0.05


def like_target(cohort: Cohort, target: Target) -> np.ndarray:
    """(patients,) the target's own patients, or if it has none or they are whole providers, the nearest."""
    everyone = np.ones(len(cohort.x), bool)
    if target.rows is not None and (
        target.rows.all() or not np.isin(cohort.means(1.0 * target.rows), (0, 1)).all()
    ):
        return target.rows
    indicator = np.array([column.level is not None for column in cohort.coded.columns], bool)
    # Levels that all of the target has, or none of it.
    settled = indicator & (np.abs(np.abs(cohort.coded.in_units(target.means) - 0.5) - 0.5) < 1e-9)
    rows = (np.abs(cohort.x[:, settled] - target.means[settled]) < 1e-6).all(axis=1)
    rows = rows if rows.any() else everyone.copy()
    loose = ~settled if target.exact is None else ~settled & target.exact
    rows[rows] = _nearest(cohort.x[np.ix_(rows, loose)], target.means[loose])
    return everyone if rows.mean() > NEARLY_ALL else rows


def _nearest(x: np.ndarray, means: np.ndarray) -> np.ndarray:
    """As many patients as still have the target's mean, on the line from their own mean to it."""
    gap, x = means - x.mean(axis=0), x - x.mean(axis=0)
    root = split_directions(x.T @ x, len(x))[0]
    direction = root @ (root.T @ gap) * len(x)
    along = (x @ direction).round(9)
    ordered = np.sort(along)[::-1]
    reaching = int((np.cumsum(ordered) / np.arange(1, len(x) + 1) >= gap @ direction - 1e-8).sum())
    return along >= ordered[max(reaching, int(FEWEST * len(x)), 1) - 1]
