"""Each patient's expected outcome from the adaptive model, learned without that patient."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from casemix.methods.core import Cohort, Outcome
from casemix.methods.standardize.estimators.adaptive.model import learn
from casemix.methods.standardize.estimators.adaptive.scales import Additive

# From this many patients, half are enough to learn from, and five fits would be slow.
LARGE = 30_000


def folds_for(patients: int) -> int:
    return 5 if patients < LARGE else 2


def held_out_expected(cohort: Cohort, outcome: Outcome) -> np.ndarray:
    """(patients,) at an average provider. The search for terms is repeated in each fold."""
    folds = folds_for(len(cohort.x))
    # Rows are in the order of a hash of their covariates, so this deals each provider's patients at random.
    fold, expected = np.arange(len(cohort.x)) % folds, np.empty(len(cohort.x))
    for k in range(folds):
        expected[fold == k] = _predict(
            _among(cohort, fold != k), outcome.take(np.flatnonzero(fold != k)), cohort.x[fold == k]
        )
    return expected


def _among(cohort: Cohort, rows: np.ndarray) -> Cohort:
    sizes = cohort.sums(rows.astype(int))
    return replace(
        cohort.resampled(np.flatnonzero(rows)),
        starts=np.append(0, np.cumsum(sizes[sizes > 0])),
        providers=cohort.providers[sizes > 0],
        fixed=cohort.fixed[sizes > 0],
    )


def _predict(cohort: Cohort, outcome: Outcome, x: np.ndarray) -> np.ndarray:
    model, average = learn(cohort, outcome), outcome.y.mean()
    scale, common = model.scale, model.solution.common
    seen, unseen = model.design @ common, model.basis(x) @ common
    if isinstance(scale, Additive):
        return average + scale.sd * (unseen - seen.mean())
    level = brentq(lambda at: scale.mean(seen + at).mean() - average, -40 - seen.max(), 40 - seen.min())
    return scale.mean(unseen + level)
