"""Every provider's estimate and standard error after the patients have been shuffled among providers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casemix.methods.core import Cohort, Outcome, Target
from casemix.methods.core.products import weighted_gram
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.short_follow_up import too_short
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimators import estimator
from casemix.methods.standardize.estimators.linear import weighted_regression
from casemix.methods.standardize.intervals import MIN_FREEDOM
from casemix.methods.variation.shuffle_kernels import centre, deal


@dataclass(frozen=True)
class Refit:
    analysis: Analysis

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Patient rows[i] takes place i. Null cases are found again, as they would be for such data."""
        old = self.analysis.cohort
        x, fixed = np.empty(old.x.shape), np.empty(old.fixed.shape)
        deal(old.x, rows, old.starts, x, fixed)
        cohort = replace(old, positions=old.positions[rows], coded=replace(old.coded, x=x), fixed=fixed)
        new = self.analysis.on_rows(cohort, rows)
        outcome = new.outcome
        is_regression = estimator(new.options.method).fit is weighted_regression
        if is_regression and outcome.exposure is None and outcome.patient is None:
            found = _from_moments(cohort, new.target, new.weights.values, outcome, self._rank)
            if found is not None:
                return np.where(too_short(outcome, cohort, False) == "", found, np.nan)
        return np.array([new.fit.estimate, new.fit.se])

    @cached_property
    def _rank(self) -> int:
        x = self.analysis.cohort.x
        return split_directions(x.T @ x, len(x))[0].shape[1]


def _from_moments(
    cohort: Cohort, target: Target, w: np.ndarray, outcome: Outcome, rank: int
) -> np.ndarray | None:
    """What `weighted_regression` gives, from one pass over the patients. None in the cases that need more."""
    k, own = cohort.x.shape[1], cohort.sums(w * w)
    if np.isnan(own).any():
        return None
    inflation = np.ones(len(w)) if outcome.inflation is None else outcome.inflation
    weighted = w != 0
    means, leanings = np.zeros((len(cohort), k + 1)), np.zeros((2, len(cohort), k + 1))
    d = np.empty((weighted.sum(), k + 1))
    centre(cohort.x, outcome.y, w, inflation, cohort.starts, means, leanings, d)
    weight, influence = (cohort.spread(cohort.sizes) * w)[weighted], (w / cohort.spread(own))[weighted] ** 2
    by_weight, by_square, by_influence, by_both = (
        weighted_gram(d, factor) for factor in (weight, weight**2, influence, weight * influence)
    )
    root, _ = split_directions(by_weight[:k, :k], len(w))
    if root.shape[1] < rank:
        return None
    inverse = root @ root.T
    slopes = inverse @ by_weight[:k, k]
    outer = inverse @ by_square[:k, :k] @ inverse
    shared, inflated = cohort.sizes[:, None] * leanings[..., :k] @ inverse
    spent = 2 * ((inverse * by_both[:k, :k]).sum() - (shared * leanings[0, :, :k]).sum(axis=1) @ own**-2)
    freedom = np.maximum(1 / own - 1, 0).sum() - spent + (by_influence[:k, :k] * outer).sum()
    residual = np.append(-slopes, 1.0)
    squares = residual @ by_influence @ residual
    if freedom < MIN_FREEDOM or squares <= 1e-8 * by_influence[k, k]:
        return None
    variance = squares / freedom / np.average(inflation[weighted], weights=influence)
    if outcome.inflation is not None:
        outer = inverse @ weighted_gram(d, weight**2 * inflation[weighted])[:k, :k] @ inverse
    gaps = means[:, :k] - target.means
    total = cohort.sums(w * w * inflation) + ((gaps @ outer - 2 * inflated) * gaps).sum(axis=1)
    return np.array([means[:, k] - gaps @ slopes, np.sqrt(variance * np.maximum(total, 0))])
