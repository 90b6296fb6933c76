"""Stable balancing weights (Zubizarreta 2015): SBW(ℝ₀⁺, X) in the targeted paper's Table A2."""

from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import Advance, Weights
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
        tolerance=options.tolerance,
        solver=options.solver,
        advance=advance,
    )
    return explain(cohort, target, found, True, options.tolerance)


fit = weighted_mean
