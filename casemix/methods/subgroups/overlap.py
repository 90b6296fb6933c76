"""Find patients with no counterpart in the other arm, and columns in which the arms do not overlap."""

import numpy as np
from scipy.optimize import linprog

from casemix.methods.numerics.design import orthonormal
from casemix.methods.numerics.logistic import fit_logistic
from casemix.methods.subgroups.propensity import Loss, cells_of
from casemix.methods.subgroups.sample import ArmPatients

# The arms are separated if this share of the estimand's patients lie beyond all but a few of the other arm.
BEYOND, FEW = 0.6, 0.01
# Small arms can be far apart by chance, so their gap must also be this many standard errors.
CLEAR = 4.0
# With fewer patients of the smaller arm for each column, a fitted score would separate any two arms.
PATIENTS_A_COLUMN = 3


def comparable(sample: ArmPatients) -> np.ndarray:
    """The patients who can carry weight while both arms weigh the same in every group.

    The others are in a combination of subgroups that fixes their treatment: a subgroup with one arm beside
    others that cover everyone else, say. It is a linear program with two variables for each cell and arm.
    """
    groups = [*sample.subgroups, sample.overall]
    kind, patterns = cells_of(np.column_stack([sample.members[:, groups], sample.treated]))
    if len(patterns) == 2 * len(cells_of(patterns[:, :-1])[1]):
        return np.ones(len(kind), bool)
    loss, sizes = Loss.of(patterns[:, -1], sample.estimand), np.bincount(kind)
    signed, kept = patterns[:, :-1].T * loss.sign, np.ones(len(patterns), bool)
    while True:
        floors = sizes * loss.floor * kept
        ceilings = np.concatenate([floors, np.where(loss.varies * kept, np.inf, 0)])
        carried = linprog(
            np.repeat([-1.0, 0.0], len(kept)),
            A_eq=np.hstack([signed, signed]),
            b_eq=np.zeros(len(groups)),
            bounds=np.column_stack([np.zeros(len(ceilings)), ceilings]),
        ).x[: len(kept)]
        short = carried < floors - 1e-6
        if not short.any():
            return kept[kind]
        kept &= ~short


def one_sided(x: np.ndarray, treated: np.ndarray, estimand: str) -> np.ndarray:
    """The columns that could not be balanced among these patients even if nothing else had to be.

    ATE weights are at least 1, so each arm must reach past the other's nearest value. ATT weights may
    approach 0, so it is enough that the treated mean lies within the controls' range.
    """
    cases, controls = x[treated], x[~treated]
    low, high = controls.min(axis=0), controls.max(axis=0)
    if estimand == "att":
        mean = cases.mean(axis=0)
        return (mean < low - 1e-9) | (mean > high + 1e-9)
    least, most = cases.min(axis=0), cases.max(axis=0)
    return ((least >= high) & (most > low)) | ((most <= low) & (least < high))


def separated(sample: ArmPatients) -> np.ndarray:
    """(groups,) where a column, or the propensity score, all but decides the treatment.

    Weights may still balance every mean there, by resting on the few patients near the boundary.
    """
    found, both = np.zeros(len(sample.names), bool), sample.has_both_arms
    if not both[sample.overall] or not sample.x.shape[1]:
        return found
    everywhere = _score(sample.x, sample.treated)
    for group in np.flatnonzero(both):
        within = sample.members[:, group]
        x, treated = sample.x[within], sample.treated[within]
        own = [] if group == sample.overall else [_score(x, treated)]
        found[group] = _apart(np.column_stack([x, everywhere[within], *own]), treated, sample.estimand)
    return found


def _score(x: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """A linear score is far cheaper, and shows whether the logistic one could separate the arms."""
    if min(treated.sum(), (~treated).sum()) < PATIENTS_A_COLUMN * x.shape[1]:
        return np.zeros(len(x))
    columns = orthonormal(x).columns
    score = columns @ (columns.T @ treated) / len(x)
    if score[treated].mean() - score[~treated].mean() < 1.25 * score.std():
        return score
    return x @ fit_logistic(x, treated.astype(float)).coefficients[1:]


def _apart(x: np.ndarray, treated: np.ndarray, estimand: str) -> bool:
    gap = np.abs(x[treated].mean(axis=0) - x[~treated].mean(axis=0))
    se = x.std(axis=0) * np.sqrt(1 / treated.sum() + 1 / (~treated).sum())
    x = x[:, gap > CLEAR * se + 1e-9]
    if not x.shape[1]:
        return False
    beyond = np.zeros(x.shape, bool)
    for arm in (treated, ~treated):
        low, high = np.quantile(x[~arm], [FEW, 1 - FEW], axis=0, method="nearest")
        beyond[arm] = (x[arm] < low - 1e-9) | (x[arm] > high + 1e-9)
    return bool((beyond[treated if estimand == "att" else slice(None)].mean(axis=0) > BEYOND).any())
