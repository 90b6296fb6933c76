"""Every provider's estimate and standard error after the patients have been shuffled among providers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casemix.methods.core import Cohort, Target
from casemix.methods.core.products import weighted_gram
from casemix.methods.numerics.design import split_directions
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimators import estimator
from casemix.methods.standardize.estimators.linear import weighted_regression
from casemix.methods.standardize.intervals import MIN_FREEDOM
from casemix.methods.variation.shuffle_kernels import centre, deal


@dataclass(frozen=True)
class Refit:
    analysis: Analysis

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Patient rows[i] takes place i. Null cases are found again, as they would be for such data."""
        old = self.analysis.cohort
        x, fixed = np.empty(old.x.shape), np.empty(old.fixed.shape)
        deal(old.x, rows, old.starts, x, fixed)
        cohort = replace(old, positions=old.positions[rows], coded=replace(old.coded, x=x), fixed=fixed)
        new = self.analysis.on_rows(cohort, rows)
        is_regression = new.outcome.plain and estimator(new.options.method).fit is weighted_regression
        if is_regression and (
            found := _from_moments(cohort, new.target, new.weights.values, new.outcome.y, self._rank)
        ):
            return found
        return new.fit.estimate, new.fit.se

    @cached_property
    def _rank(self) -> int:
        x = self.analysis.cohort.x
        return split_directions(x.T @ x, len(x))[0].shape[1]


def _from_moments(
    cohort: Cohort, target: Target, w: np.ndarray, y: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """What `weighted_regression` gives, from one pass over the patients. None in the cases that need more."""
    k, own = cohort.x.shape[1], cohort.sums(w * w)
    if np.isnan(own).any():
        return None
    means, leaning = np.zeros((2, len(cohort), k + 1))
    weighted = w != 0
    d = np.empty((weighted.sum(), k + 1))
    centre(cohort.x, y, w, cohort.starts, means, leaning, d)
    weight, influence = (cohort.spread(cohort.sizes) * w)[weighted], (w / cohort.spread(own))[weighted] ** 2
    by_weight, by_square, by_influence, by_both = (
        weighted_gram(d, factor) for factor in (weight, weight**2, influence, weight * influence)
    )
    root, _ = split_directions(by_weight[:k, :k], len(y))
    if root.shape[1] < rank:
        return None
    inverse = root @ root.T
    slopes = inverse @ by_weight[:k, k]
    outer = inverse @ by_square[:k, :k] @ inverse
    shared = cohort.sizes[:, None] * leaning[:, :k] @ inverse
    spent = 2 * ((inverse * by_both[:k, :k]).sum() - (shared * leaning[:, :k]).sum(axis=1) @ own**-2)
    freedom = np.maximum(1 / own - 1, 0).sum() - spent + (by_influence[:k, :k] * outer).sum()
    residual = np.append(-slopes, 1.0)
    squares = residual @ by_influence @ residual
    if freedom < MIN_FREEDOM or squares <= 1e-8 * by_influence[k, k]:
        return None
    gaps = means[:, :k] - target.means
    total = own + ((gaps @ outer - 2 * shared) * gaps).sum(axis=1)
    return means[:, k] - gaps @ slopes, np.sqrt(squares / freedom * np.maximum(total, 0))
