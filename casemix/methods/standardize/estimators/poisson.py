"""Poisson regression with a level for each provider, averaged over the target's patients."""

from dataclasses import replace

import numpy as np

from casemix.methods.core import Cohort, Fit, Link, Outcome, Target, Weights
from casemix.methods.core.fit import FAILED, INAPPLICABLE, UNIDENTIFIED
from casemix.methods.numerics.counts import CountModel, Counts, fit_counts, slope_errors, within_providers
from casemix.methods.numerics.risk_curve import risk_curve
from casemix.methods.numerics.target_patients import at_risk
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import equal_weights, identified
from casemix.methods.standardize.estimators.log_linear import (
    NO_EVENTS_IN_TARGET,
    Levels,
    rests_on_no_events,
)
from casemix.methods.standardize.estimators.refusals import NOT_CONVERGED, no_estimates

weigh = equal_weights


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    return fit_levels(cohort, target, weights, outcome, options, overdispersed=False)


def fit_levels(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options, overdispersed: bool
) -> Fit:
    """Either way, the intervals take the variance from the negative binomial model."""
    if outcome.family.link is not Link.LOG:
        reason = f'Method "{options.method}" needs a count: set type = "count", or give an exposure.'
        return no_estimates(cohort, INAPPLICABLE, reason)
    noise = within_providers(cohort, outcome)
    model = noise if overdispersed else fit_counts(cohort.x, Counts.of(outcome), cohort.groups, False)
    if not model.converged:
        return no_estimates(cohort, FAILED, NOT_CONVERGED)
    patients = at_risk(cohort, target, outcome)
    if rests_on_no_events(cohort, patients, model.slopes):
        return no_estimates(cohort, UNIDENTIFIED, NO_EVENTS_IN_TARGET)
    curve = risk_curve(patients, model.slopes, Link.LOG, outcome.family.bounds)
    expected, observed = cohort.sums(model.expected), cohort.sums(outcome.events)
    events, average = expected * np.exp(model.levels), observed.sum() / expected.sum()
    own, root = slope_errors(cohort, model, noise)
    loadings = (curve.derivatives(np.zeros(1))[1] - own) @ root
    levels = Levels(curve, events, expected, _dispersion(cohort, model, noise, events, average), loadings)
    weights = identified(cohort, weights, cohort.case_mix - target.means, model.unknown)
    found = levels.fit(weights, levels.limits(options.confidence))
    ratio = np.where(np.isnan(found.estimate), np.nan, np.exp(model.levels) / average)
    extra = {"observed": observed, "rate_ratio": ratio, "overdispersion": np.full(len(cohort), noise.alpha)}
    return replace(found, extra=extra).noting(*patients.notes)


def _dispersion(
    cohort: Cohort, model: CountModel, noise: CountModel, events: np.ndarray, average: float
) -> np.ndarray:
    """At the provider's own level, or the average if higher: a low count understates its own variance."""
    levels = np.maximum(events / (cohort.sums(model.expected) + 1e-300), average)
    means = model.expected * cohort.spread(levels) + 1e-150
    weights = means / (1 + model.alpha * means)
    variance = cohort.sums(weights**2 * noise.dispersion(means) / means)
    return cohort.sums(means) * variance / cohort.sums(weights) ** 2
