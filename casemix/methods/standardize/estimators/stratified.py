"""A regression in each provider: {·, SR(X)} in the targeted paper's Table A2."""

import numpy as np

from casemix.errors import listing
from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import NEGLIGIBLE, UNIDENTIFIED, Advance, Fit, Weights, closed_form
from casemix.methods.core.outcome import Outcome
from casemix.methods.core.targets import Target
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import estimates, linear_fit
from casemix.methods.standardize.estimators.own_slopes import own_regressions, regression_uncertainty
from casemix.methods.standardize.intervals import LinearMap


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """The implied weights, which are the most even ones of either sign that balance exactly."""
    use = np.ones(cohort.fixed.shape, bool)
    weights = closed_form(own_regressions(cohort, target, use, cohort.x[:, :0]).weights, use)
    beyond = np.abs(cohort.sums(weights.values[:, None] * cohort.x) - target.means) > NEGLIGIBLE
    names = np.array(cohort.coded.names, object)
    for j in np.flatnonzero(beyond.any(axis=1)):
        weights.status[j] = UNIDENTIFIED
        weights.reason[j] = (
            f"Its patients are too few or too alike to give a slope for {listing(list(names[beyond[j]]))}. "
            'Method "pooled" would borrow one.'
        )
    weights.values[cohort.spread(beyond.any(axis=1))] = np.nan
    advance(len(cohort.providers))
    return weights


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    own = own_regressions(cohort, target, weights.balanced, outcome.y[:, None])
    linear = LinearMap.without_model(cohort.starts, weights.values)
    estimate = estimates(linear, weights, outcome)
    spread = regression_uncertainty(
        linear, own.residuals[:, 0], own.leverage, estimate, outcome, options.confidence
    )
    return linear_fit(linear, estimate, spread, weights, modelled=False)
