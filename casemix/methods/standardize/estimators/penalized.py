"""Approximate balancing weights: equation (3) of the Kenya paper, after Keele et al."""

from dataclasses import replace

from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import RELAXED, Advance, Weights
from casemix.methods.core.targets import Target
from casemix.methods.numerics.weights.solve import solve
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import explain
from casemix.methods.standardize.estimators.linear import weighted_mean


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    found = solve(
        cohort.x,
        cohort.starts,
        target.means,
        penalty=options.penalty,
        max_weight=options.max_weight,
        solver=options.solver,
        advance=advance,
    )
    weights = explain(cohort, target, found, True, 0.0)
    if options.max_weight is None:
        return weights
    too_few = cohort.sizes * options.max_weight < 1 - 1e-12
    status, reason = weights.status.copy(), weights.reason.copy()
    status[too_few] = RELAXED
    reason[too_few] = f"Too few patients for weights under {options.max_weight:g}; all have equal weight."
    return replace(weights, status=status, reason=reason)


fit = weighted_mean
