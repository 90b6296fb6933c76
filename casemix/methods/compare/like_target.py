"""Which patients are of the target's kind. A provider's test on a narrow target uses only those."""

import numpy as np

from casemix.methods.core import Cohort, Target
from casemix.methods.core.groups import weighted_sums
from casemix.methods.numerics.design import split_directions

# A target that this share of patients are near is no narrower than they are.
NEARLY_ALL = 0.8
# Of those within reach, the nearest patients up to this share count as like the target.
FEWEST = 0.05
# A patient is within reach of stated numbers if this near on average, and this near in each, in standard
# deviations.
NEAR, FURTHEST = 1.0, 1.5


def like_target(cohort: Cohort, target: Target) -> np.ndarray:
    """(patients,) the target's own patients, or if it has none or they are whole providers, the nearest.

    There may be none at all.
    """
    if target.rows is not None:
        whole_providers = np.isin(cohort.means(1.0 * target.rows), (0, 1)).all()
        if target.rows.all() or not whole_providers:
            return target.rows
    columns = cohort.coded.columns
    indicator = np.array([column.level is not None for column in columns], bool)
    shares = cohort.coded.in_units(target.means)
    # Levels that all of the target has, or none of it.
    settled = indicator & ((np.abs(shares) < 1e-9) | (np.abs(shares - 1) < 1e-9))
    rows = (np.abs(cohort.x[:, settled] - target.means[settled]) < 1e-6).all(axis=1)
    loose = ~settled
    if target.exact is not None:
        loose &= target.exact & np.array([not column.sources for column in columns], bool)
    if not loose.any():
        return rows
    gaps = cohort.x[:, loose] - target.means[loose]
    if target.exact is not None:
        rows &= ((gaps**2).mean(axis=1) <= NEAR**2) & (np.abs(gaps) <= FURTHEST).all(axis=1)
    elif (gaps.min(axis=0) > NEAR).any() or (gaps.max(axis=0) < -NEAR).any():
        rows[:] = False
    if rows.any():
        nearest = _nearest(gaps[rows])
        rows[rows] = nearest | (target.exact is None and nearest.mean() > NEARLY_ALL)
    return rows


def _nearest(gaps: np.ndarray) -> np.ndarray:
    """As many patients as still have the target's mean, on the line from their own mean to it."""
    gap, x = -gaps.mean(axis=0), gaps - gaps.mean(axis=0)
    root = split_directions(x.T @ x, len(x))[0]
    # Too few patients cannot have the target's mean, and are like it as they are.
    if len(x) < 10 * (root.shape[1] + 1):
        return np.ones(len(x), bool)
    direction = root @ (root.T @ gap) * len(x)
    along = (x @ direction).round(9)
    ordered = np.sort(along)[::-1]
    reaching = int((np.cumsum(ordered) / np.arange(1, len(x) + 1) >= gap @ direction - 1e-8).sum())
    return along >= ordered[max(reaching, int(FEWEST * len(x)), 1) - 1]


def similar_patients(cohort: Cohort, target: Target, like: np.ndarray) -> np.ndarray:
    """(providers,) the effective number of its own patients like the target.

    That is n / (1 + D²), where n are `like` it and D is the Mahalanobis distance from their means to the
    target's. It is the effective sample size of the most even weights that would close that gap.
    """
    patients = cohort.sums(like.astype(float))
    means = weighted_sums(cohort.starts, like.astype(float), cohort.x) / patients.clip(min=1)[:, None]
    stated = np.ones(len(target.means), bool) if target.exact is None else target.exact
    gram = (cohort.x.T @ cohort.x)[np.ix_(stated, stated)]
    root = split_directions(gram, len(cohort.x))[0] * np.sqrt(len(cohort.x))
    return patients / (1 + (((means - target.means)[:, stated] @ root) ** 2).sum(axis=1))
