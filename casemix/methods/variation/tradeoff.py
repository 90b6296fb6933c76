"""What weights gain in balance and lose in precision: the Kenya paper's section 3.5, Tables 2 and 6."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.core import Cohort, Note
from casemix.methods.numerics.design import split_directions
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import unweighted_slopes


def at_penalty(analysis: Analysis, penalty: float) -> Analysis:
    """The paper's own estimator, whatever the study's method."""
    return analysis.varied(settings=Options(method="penalized", penalty=penalty))


@dataclass(frozen=True)
class Yardstick:
    """Judges weights that aim at the whole cohort, whose means are zero.

    before     (providers, columns) unweighted means
    whitening  (columns, rank) makes Mahalanobis distance Euclidean
    slopes     (columns,) of the outcome within providers, which turn imbalance into bias
    """

    cohort: Cohort
    before: np.ndarray
    whitening: np.ndarray
    slopes: np.ndarray
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, cohort: Cohort, y: np.ndarray) -> Self:
        before = cohort.case_mix
        whitening, _ = split_directions(np.atleast_2d(np.cov(before.T)), 1)
        by_patient, _ = split_directions(cohort.x.T @ cohort.x / len(y), 1)
        notes: tuple[Note, ...] = ()
        if whitening.shape[1] < by_patient.shape[1]:
            whitening = by_patient
            text = "The providers' means have no full covariance, so Mahalanobis distances use the patients'."
            notes = (Note(text),)
        slopes = unweighted_slopes(cohort).solver @ y
        return cls(cohort, before, whitening, slopes, notes)

    def judge(self, weights: np.ndarray) -> dict[str, float]:
        """Providers whose weights are NaN count neither before nor after."""
        cohort = self.cohort
        ess = 1 / cohort.sums(weights**2)
        has = np.isfinite(ess)
        both = np.array([self.before[has], cohort.weighted_case_mix(weights)[has]])
        distance = np.linalg.norm(both @ self.whitening, axis=2).mean(axis=1)
        bias = np.abs(both @ self.slopes).mean(axis=1)
        return {
            "providers": int(has.sum()),
            "imbalance": distance[1],
            "imbalance_reduction": _reduction(*distance),
            "bias_reduction": _reduction(*bias),
            "ess": ess[has].sum(),
            "design_effect": cohort.sizes[has].sum() / ess[has].sum(),
        }


def _reduction(before: float, after: float) -> float:
    return 1 - after / before if before > 0 else np.nan
