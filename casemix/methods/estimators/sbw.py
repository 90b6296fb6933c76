"""Stable balancing weights (Zubizarreta 2015): SBW(ℝ₀⁺, X) in the targeted paper's Table A2."""

from casemix.methods.cohort import Cohort
from casemix.methods.estimators.balancing import explain
from casemix.methods.estimators.linear import weighted_mean
from casemix.methods.estimators.results import Advance, Weights
from casemix.methods.options import Options
from casemix.methods.targets import Target
from casemix.methods.weights.solve import solve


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
