"""Approximate balancing weights: equation (3) of the Kenya paper, after Keele et al."""

from casemix.methods.core import Advance, Cohort, Target, Weights
from casemix.methods.core.fit import RELAXED
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import balance
from casemix.methods.standardize.estimators.linear import weighted_mean


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    cap = options.max_weight
    weights = balance(cohort, target, options, penalty=options.penalty, max_weight=cap, advance=advance)
    if cap is None:
        return weights
    text = f"Too few patients for weights under {cap:g}; all have equal weight."
    return weights.marked(cohort.sizes * cap < 1 - 1e-12, RELAXED, text)


fit = weighted_mean
