"""Own slopes where every provider varies, common slopes elsewhere: {·, PR(X)} in the targeted paper."""

import numpy as np

from casemix.errors import listing
from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import RELAXED, Advance, Fit, Weights, closed_form
from casemix.methods.core.outcome import Outcome
from casemix.methods.core.targets import Target
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import weighable
from casemix.methods.standardize.estimators.linear import absorbed_slopes, estimates, identified, linear_fit
from casemix.methods.standardize.estimators.own_slopes import own_regressions, regression_uncertainty
from casemix.methods.standardize.intervals import LinearMap


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """The weights implied by each provider's own slopes. The common slopes then adjust what these leave."""
    use = weighable(cohort, target, options)
    weights = closed_form(own_regressions(cohort, target, use, cohort.x[:, :0]).weights, use)
    short = use & (np.abs(cohort.sums(weights.values[:, None] * cohort.x) - target.means) > 1e-4)
    names = np.array(cohort.coded.names, object)
    for j in np.flatnonzero(short.any(axis=1)):
        weights.status[j] = RELAXED
        weights.reason[j] = (
            f"Its own patients cannot give every slope for {listing(list(names[short[j]]))}; "
            "the rest is borrowed from the other providers."
        )
    advance(len(cohort.providers))
    return weights


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    own = own_regressions(cohort, target, weights.balanced, np.column_stack([outcome.y, cohort.x]))
    slopes = absorbed_slopes(cohort, own.residuals[:, 1:], 1.0)
    gaps = cohort.sums(weights.values[:, None] * cohort.x) - target.means
    linear = LinearMap(cohort.starts, weights.values, gaps, slopes.solver)
    weights = identified(cohort, weights, gaps, slopes.unknown)
    estimate = estimates(linear, weights, outcome)
    residual = own.residuals[:, 0] - slopes.within @ (slopes.solver @ outcome.y)
    leverage = own.leverage + np.einsum("nk,kn->n", slopes.within, slopes.solver)
    spread = regression_uncertainty(linear, residual, leverage, estimate, outcome, options.confidence)
    return linear_fit(linear, estimate, spread, weights, weights.notes)
