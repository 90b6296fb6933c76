"""An outcome model that learns its own shape, with the weights of `layered` as a guard on its residuals.

The weights never see an outcome, but the model does, and it chooses its terms by them.
"""

import weakref
from dataclasses import replace

import numpy as np

from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import UNIDENTIFIED, Fit, Weights
from casemix.methods.core.outcome import Outcome
from casemix.methods.core.targets import Target
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.target_patients import population
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import layered
from casemix.methods.standardize.estimators.adaptive.description import account
from casemix.methods.standardize.estimators.adaptive.model import Model, learn
from casemix.methods.standardize.estimators.adaptive.prediction import predict
from casemix.methods.standardize.estimators.linear import identified

weigh = layered.weigh

# The last model, for its cohort's other targets. It holds patients' values, so it goes when they do.
_latest: dict[int, tuple[Outcome, Model]] = {}


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    model, patients = _model(cohort, outcome), population(cohort, target)
    found = predict(model, patients.x, patients.shares, np.nan_to_num(weights.values), options.confidence)
    means = cohort.sums(cohort.x) / cohort.sizes[:, None]
    within = cohort.x - cohort.spread(means)
    unknown = split_directions(within.T @ within, len(within))[1]
    weights = identified(cohort, weights, means - target.means, unknown)
    known = np.where(np.isfinite(cohort.sums(weights.values)) & (weights.status != UNIDENTIFIED), 1.0, np.nan)
    found = replace(found, estimate=found.estimate * known)
    return Fit(
        found.estimate,
        np.sqrt(found.errors.variance) * known,
        found.lower * known,
        found.upper * known,
        weights.status,
        weights.reason,
        modelled=True,
        redraw=found,
        notes=(*patients.notes, *account(cohort, model, found), *weights.notes),
        borrowed=True,
    )


def _model(cohort: Cohort, outcome: Outcome) -> Model:
    last = _latest.get(id(cohort))
    if last and last[0].binary == outcome.binary and np.array_equal(last[0].y, outcome.y):
        return last[1]
    _latest.clear()
    outcome = replace(outcome, y=outcome.y.copy())
    model = learn(cohort, outcome)
    _latest[id(cohort)] = outcome, model
    weakref.finalize(cohort, _latest.pop, id(cohort), None)
    return model
