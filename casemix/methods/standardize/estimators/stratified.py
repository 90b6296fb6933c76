"""A regression in each provider: {·, SR(X)} in the targeted paper's Table A2."""

from dataclasses import replace

import numpy as np

from casemix.errors import listing
from casemix.methods.core import Advance, Cohort, Fit, LinearMap, Outcome, Target, Weights
from casemix.methods.core.fit import NEGLIGIBLE, UNIDENTIFIED, closed_form
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.own_slopes import own_regressions, regression_fit


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """The implied weights, which are the most even ones of either sign that balance exactly."""
    use = np.ones(cohort.fixed.shape, bool)
    weights = closed_form(own_regressions(cohort, target, use, cohort.x[:, :0]).weights, use)
    beyond = np.abs(cohort.weighted_case_mix(weights.values) - target.means) > NEGLIGIBLE
    text = 'Its patients are too few or too alike to give a slope for {}. Method "pooled" would borrow one.'
    weights.values[cohort.spread(lost := beyond.any(axis=1))] = np.nan
    advance(len(cohort))
    return weights.marked(lost, UNIDENTIFIED, lambda j: text.format(listing(cohort.names_of(beyond[j]))))


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    own = own_regressions(cohort, target, weights.balanced, outcome.y[:, None])
    linear = LinearMap.without_model(cohort.starts, weights.values)
    found = regression_fit(linear, own.residuals[:, 0], own.leverage, weights, outcome, options.confidence)
    return replace(found, modelled=False)
