"""An outcome model that learns its own shape, with the weights of `layered` as a guard on its residuals.

The weights never see an outcome, but the model does, and it chooses its terms by them.
"""

from dataclasses import replace

import numpy as np

from casemix.methods.core import Cohort, Fit, Outcome, Target, Weights
from casemix.methods.core.fit import UNIDENTIFIED
from casemix.methods.numerics.design import split_directions
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import layered
from casemix.methods.standardize.estimators.linear import identified
from casemix.methods.standardize.estimators.log_linear import at_risk

from .description import describe
from .model import learn
from .prediction import predict

weigh = layered.weigh


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    model = cohort.remembered(
        "adaptive", (outcome.family, outcome.y.tobytes()), lambda: learn(cohort, outcome)
    )
    patients = at_risk(cohort, target, outcome)
    found = predict(model, patients.x, patients.shares, np.nan_to_num(weights.values), options.confidence)
    within = cohort.centred(cohort.x)
    unknown = split_directions(within.T @ within, len(within))[1]
    weights = identified(cohort, weights, cohort.case_mix - target.means, unknown)
    known = np.where(np.isfinite(cohort.sums(weights.values)) & (weights.status != UNIDENTIFIED), 1.0, np.nan)
    found, family = replace(found, estimate=found.estimate * known), outcome.family
    return Fit(
        found.estimate,
        np.sqrt(found.errors.variance) * known,
        family.clip(found.lower) * known,
        family.clip(found.upper) * known,
        weights.status,
        weights.reason,
        modelled=True,
        redraw=found,
        notes=(*patients.notes, *describe(cohort, model, found), *weights.notes),
        borrowed=True,
    )
