"""What weights gain in balance and lose in precision, and the inverse probability weights that rival them."""

from dataclasses import dataclass
from types import ModuleType
from typing import Self

import numpy as np

from casemix.common.errors import import_extra
from casemix.methods.core import Cohort, Groups, Mapper, Note
from casemix.methods.core.parallel import batches_of, in_process
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.multinomial import fit_multinomial
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import unweighted_slopes

# Numbers of trees, among which each provider takes the one that balances best.
TREES = (5, 10, 20, 35, 50, 75, 100)
BOOSTING = {"objective": "binary:logistic", "eta": 0.1, "max_depth": 3, "max_bin": 32, "nthread": 1}
REFERENCE_PATIENTS = 2000


def normalised(cohort: Cohort, weights: np.ndarray) -> np.ndarray:
    return weights / cohort.spread(cohort.sums(weights))


def inverse_propensities(cohort: Cohort) -> tuple[np.ndarray, bool]:
    """One over each patient's probability of their own provider, and whether the model converged."""
    labels = cohort.labels
    model = fit_multinomial(cohort.x, labels, len(cohort), tolerance=1e-3)
    return 1 / model.own(cohort.x, labels), model.converged


def truncated(weights: np.ndarray, share: float) -> np.ndarray:
    """Capped at a quantile of all patients' weights, before they are normalised, as in the paper."""
    return np.minimum(weights, np.quantile(weights, share, method="inverted_cdf"))


def require_booster() -> ModuleType:
    return import_extra("xgboost", "ml", 'weights = ["boosted"]')


def boosted(cohort: Cohort, ordered: np.ndarray, mapper: Mapper = in_process) -> np.ndarray:
    """A model for each provider, stopped where it balances best (McCaffrey et al. 2013).

    It tells the provider's patients from a systematic sample of all, in the order `ordered`. Its odds are
    proportional to the inverse propensity, and its cost does not grow with the cohort.
    """
    picks = np.linspace(0, len(ordered) - 1, min(len(ordered), REFERENCE_PATIENTS)).round().astype(int)
    shared = (cohort.x, cohort.groups, cohort.x[ordered[picks]])
    return np.concatenate(mapper(_boost_batch, shared, batches_of(len(cohort))))


def _boost_batch(shared: tuple[np.ndarray, Groups, np.ndarray], batch: range) -> np.ndarray:
    x, groups, everyone = shared
    return np.concatenate([_boost(x[groups.slices[j]], everyone) for j in batch])


def _boost(own: np.ndarray, everyone: np.ndarray) -> np.ndarray:
    xgboost = require_booster()
    labels = np.repeat([0.0, 1.0], [len(own), len(everyone)])
    data = xgboost.DMatrix(np.vstack([own, everyone]), labels, nthread=1)
    model = xgboost.train({**BOOSTING, "base_score": labels.mean()}, data, TREES[-1])
    logits = [model.inplace_predict(own, iteration_range=(0, n), predict_type="margin") for n in TREES]
    odds = np.exp(np.array(logits, float))
    candidates = odds / odds.sum(axis=1, keepdims=True)
    return candidates[np.abs(candidates @ own).mean(axis=1).argmin()]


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
