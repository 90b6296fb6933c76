"""Fit a method to an outcome, allowing for exposure, short follow-up and several rows a patient.

These are dealt with here, once, so that no method need know of them.
"""

from dataclasses import replace

import numpy as np

from casemix.common.errors import count
from casemix.methods.core import Cohort, Fit, Link, Note, Outcome, Target, Weights
from casemix.methods.core.fit import INAPPLICABLE, UNIDENTIFIED, Masked
from casemix.methods.model.outcome_model import OutcomeModel
from casemix.methods.numerics.short_follow_up import too_short
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import ESTIMATORS
from casemix.methods.standardize.estimators.refusals import no_estimates
from casemix.methods.standardize.intervals import by_person

COUNTS_EVENTS = Note(
    "Observed and expected totals count the patients who had the event, and not those who stayed free of "
    "it, so a ratio above 1 means lower survival."
)


def fit_method(model: OutcomeModel, target: Target, weights: Weights, options: Options) -> Fit:
    cohort, outcome = model.cohort, model.outcome
    method, estimator, notes = options.method, options.estimator, []
    if estimator.if_censored and outcome.censored and outcome.family.link is Link.LOGIT:
        stand_in = estimator.if_censored
        text = (
            f'A logistic model has no place for censored patients, so "{method}" was fitted as "{stand_in}".'
        )
        estimator, notes = ESTIMATORS[stand_in], [Note(text)]
    if outcome.exposure is not None:
        if estimator.own_slopes:
            reason = f'Method "{method}" has no form for a rate. Use "layered" or "poisson".'
            return no_estimates(cohort, INAPPLICABLE, reason)
        target, weights = _by_exposure(cohort, target, weights, outcome)
    if estimator.on_the_model:
        fit = estimator.fit(model, target, weights, options)
    else:
        fit = estimator.fit(cohort, target, weights, outcome, options).noting(*notes)
    if not outcome.family.rises and "observed" in fit.extra:
        fit = fit.noting(COUNTS_EVENTS)
    if outcome.family.link is Link.LOG:
        # A linear adjustment can lift a provider with no events clear of zero, which its data never rule out.
        fit = replace(fit, lower=fit.lower * (cohort.sums(outcome.events) > 0))
    if outcome.patient is not None:
        fit = by_person(fit, cohort, weights, outcome)
    return _withheld(fit, too_short(outcome, cohort, estimator.of_hazards))


def _by_exposure(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome
) -> tuple[Target, Weights]:
    """A rate's target is its patients' time at risk, and a patient counts for as long as they are at risk."""
    assert outcome.exposure is not None
    if target.rows is not None:
        exposure = outcome.exposure * target.rows
        target = replace(target, means=exposure @ cohort.x / exposure.sum())
    shares = outcome.shares(cohort, weights.values)
    cancelled = np.isnan(cohort.sums(shares)) & np.isfinite(cohort.sums(weights.values))
    weights = weights.marked(cancelled, UNIDENTIFIED, "Its negative weights leave no exposure to divide by.")
    return target, replace(weights, values=shares)


def _withheld(fit: Fit, reasons: np.ndarray) -> Fit:
    short = (reasons != "") & np.isfinite(fit.estimate)
    if not short.any():
        return fit
    known = np.where(short, np.nan, 1.0)
    text = f"No estimate for {count(short.sum(), 'provider')} with too little follow-up near the horizon."
    return replace(
        fit,
        estimate=fit.estimate * known,
        se=fit.se * known,
        lower=fit.lower * known,
        upper=fit.upper * known,
        status=np.where(short, UNIDENTIFIED, fit.status),
        reason=np.where(short, reasons, fit.reason),
        redraw=Masked(fit.redraw, known),
    ).noting(Note(text, warning=bool(short.mean() > 0.2)))
