"""Inverse probability weights, the rivals to balancing weights in the Kenya paper's Appendix III."""

from types import ModuleType

import numpy as np

from casemix.errors import import_extra
from casemix.methods.core import Cohort, Groups, Mapper
from casemix.methods.core.parallel import batches_of, in_process
from casemix.methods.numerics.multinomial import fit_multinomial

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
