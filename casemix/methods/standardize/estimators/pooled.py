"""Own slopes where every provider varies, common slopes elsewhere: {·, PR(X)} in the targeted paper."""

import numpy as np

from casemix.errors import listing
from casemix.methods.core import Advance, Cohort, Fit, LinearMap, Outcome, Target, Weights
from casemix.methods.core.fit import RELAXED, closed_form
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import weighable
from casemix.methods.standardize.estimators.linear import absorbed_slopes, identified
from casemix.methods.standardize.estimators.own_slopes import own_regressions, regression_fit


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """The weights implied by each provider's own slopes. The common slopes then adjust what these leave."""
    use = weighable(cohort, target, options)
    weights = closed_form(own_regressions(cohort, target, use, cohort.x[:, :0]).weights, use)
    short = use & (np.abs(cohort.weighted_case_mix(weights.values) - target.means) > 1e-4)
    text = "Its own patients cannot give every slope for {}; the rest is borrowed from the other providers."
    advance(len(cohort))
    return weights.marked(
        short.any(axis=1), RELAXED, lambda j: text.format(listing(cohort.names_of(short[j])))
    )


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    own = own_regressions(cohort, target, weights.balanced, np.column_stack([outcome.y, cohort.x]))
    slopes = absorbed_slopes(cohort, own.residuals[:, 1:], 1.0)
    gaps = cohort.weighted_case_mix(weights.values) - target.means
    linear = LinearMap(cohort.starts, weights.values, gaps, slopes.solver)
    weights = identified(cohort, weights, gaps, slopes.unknown)
    residual = own.residuals[:, 0] - slopes.within @ (slopes.solver @ outcome.y)
    leverage = own.leverage + np.einsum("nk,kn->n", slopes.within, slopes.solver)
    return regression_fit(linear, residual, leverage, weights, outcome, options.confidence).noting(
        *weights.notes
    )
