"""Stable balancing weights (Zubizarreta 2015): SBW(ℝ₀⁺, X) in the targeted paper's Table A2."""

from casemix.methods.core import Advance, Cohort, Target, Weights
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import balance
from casemix.methods.standardize.estimators.linear import weighted_mean


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    return balance(cohort, target, options, tolerance=options.tolerance, advance=advance)


fit = weighted_mean
