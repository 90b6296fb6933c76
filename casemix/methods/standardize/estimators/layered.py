"""Weight what can be weighted and model the rest: {SBW(ℝ₀⁺, X_null^c), WR(X)} in the targeted paper."""

from dataclasses import replace

import numpy as np

from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import INFEASIBLE, RELAXED, Advance, Weights
from casemix.methods.core.targets import Target
from casemix.methods.numerics.weights import compiled
from casemix.methods.numerics.weights.solve import solve
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import explain, weighable
from casemix.methods.standardize.estimators.linear import weighted_regression

RELAXED_PENALTY = 0.003


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    use = weighable(cohort, target, options)
    problem = (cohort.x, cohort.starts, target.means)
    found = solve(*problem, tolerance=options.tolerance, use=use, solver=options.solver, advance=advance)
    weights = explain(cohort, target, found, use, options.tolerance)
    stuck = np.flatnonzero(weights.status == INFEASIBLE)
    second = solve(*problem, penalty=RELAXED_PENALTY, use=use, providers=stuck, solver=options.solver)
    relaxed = second.status == compiled.SOLVED
    return replace(
        weights,
        values=np.where(cohort.spread(relaxed), second.weights, weights.values),
        status=np.where(relaxed, RELAXED, weights.status),
        fallback=weights.fallback | second.fallback,
    )


fit = weighted_regression
