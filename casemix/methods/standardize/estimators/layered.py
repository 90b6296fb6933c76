"""Weight what can be weighted and model the rest: {SBW(ℝ₀⁺, X_null^c), WR(X)} in the targeted paper."""

from dataclasses import replace

import numpy as np

from casemix.methods.core import Advance, Cohort, Target, Weights
from casemix.methods.core.fit import INFEASIBLE, RELAXED, SOLVED
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import balance, weighable
from casemix.methods.standardize.estimators.linear import weighted_regression

RELAXED_PENALTY = 0.003


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    use = weighable(cohort, target, options)
    weights = balance(cohort, target, options, use, tolerance=options.tolerance, advance=advance)
    stuck = np.flatnonzero(weights.status == INFEASIBLE)
    second = balance(cohort, target, options, use, penalty=RELAXED_PENALTY, providers=stuck)
    relaxed = second.status == SOLVED
    return replace(
        weights,
        values=np.where(cohort.spread(relaxed), second.values, weights.values),
        status=np.where(relaxed, RELAXED, weights.status),
        fallback=weights.fallback | second.fallback,
    )


fit = weighted_regression
