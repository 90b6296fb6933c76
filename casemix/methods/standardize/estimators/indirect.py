"""Indirect standardisation: observed against expected, from a model with no provider term.

Each provider is judged on its own patients, so two providers' results are not on the same ones.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from casemix.methods.compare.rules.poisson import poisson_interval
from casemix.methods.core import Cohort, Fit, LinearMap, Link, Outcome, Target, Weights
from casemix.methods.core.families.binary import Bernoulli
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.fit import FAILED, INAPPLICABLE, UNIDENTIFIED
from casemix.methods.core.targets import of_system
from casemix.methods.numerics.counts import Counts, fit_counts, within_providers
from casemix.methods.numerics.design import orthonormal, with_intercept
from casemix.methods.numerics.hazards import two_stage
from casemix.methods.numerics.logistic import firth_levels, fit_logistic
from casemix.methods.numerics.target_patients import RiskCurve, at_risk, risk_curve
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.log_linear import NONE_EXPECTED, Levels
from casemix.methods.standardize.estimators.refusals import NOT_CONVERGED, SEPARATED, no_estimates
from casemix.methods.standardize.intervals import Redraw, pooled_fit


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    if not (target.rows is not None and target.rows.all()):
        reason = (
            'Method "indirect" judges each provider on its own patients, so it has no result for a target.'
        )
        return no_estimates(cohort, INAPPLICABLE, reason)
    by_link = {Link.LOGIT: _by_ratio, Link.IDENTITY: _by_difference, Link.LOG: _by_rate}
    method = _by_hazard if outcome.family.timed else by_link[outcome.family.link]
    return replace(method(cohort, weights, outcome, options.confidence), borrowed=True)


def ratios(totals: np.ndarray, expected: np.ndarray, y: np.ndarray) -> np.ndarray:
    """NaN unless the outcome is an amount, such as events, days or cost: a ratio needs a true zero."""
    return totals / np.where((expected > 0) & (y.min() >= 0), expected, np.nan)


def _by_ratio(cohort: Cohort, weights: Weights, outcome: Outcome, confidence: float) -> Fit:
    """The cohort's rate times observed over expected."""
    if outcome.expected is None:
        model = fit_logistic(cohort.x, outcome.y)
        if not model.converged:
            return no_estimates(cohort, FAILED, NOT_CONVERGED)
        design, root, separated = with_intercept(cohort.x), model.root, model.separated
        score, rate = design @ model.coefficients, outcome.y.mean()
    else:
        design, root, separated = cohort.x[:, :0], np.zeros((0, 0)), False
        score, rate = logit(outcome.expected), outcome.expected.mean()
    observed, expected = cohort.sums(outcome.y), cohort.sums(expit(score))
    # Where every patient's risk is 0 or 1, observed equals expected whatever the provider does.
    variance = expit(score) * expit(-score)
    lost = cohort.sums(variance) < NONE_EXPECTED
    divisor = np.where(lost, np.nan, expected)
    ratio, (low, high) = observed / divisor, poisson_interval(observed, confidence) / divisor

    # To first order in the outcomes, which also move the expected counts and the cohort's rate.
    moves = cohort.sums(variance[:, None] * design)
    gaps = ratio[:, None] * (rate * moves / divisor[:, None] - moves.sum(axis=0) / len(score))
    linear = LinearMap(cohort.starts, cohort.spread(rate / divisor), gaps @ root, (design @ root).T)
    own = expit(score + cohort.spread(firth_levels(score, observed, cohort)))
    # A provider's own variance shrinks with its rate, so that luck would look like certainty.
    se = np.sqrt(np.maximum(linear.variances(variance), linear.variances(own * (1 - own))))
    return Fit(
        rate * ratio,
        se,
        np.minimum(rate * low, 1),
        np.minimum(rate * high, 1),
        np.where(lost, UNIDENTIFIED, weights.status),
        np.where(lost, "The model gives each of its patients a risk of 0% or 100%.", weights.reason),
        True,
        Redraw(linear, rate * ratio, Bernoulli(own)),
        ((SEPARATED,) if separated else ()),
        _columns(observed, expected, ratio, low, high),
    )


def _by_difference(cohort: Cohort, weights: Weights, outcome: Outcome, confidence: float) -> Fit:
    """The cohort's mean plus observed less expected, which unlike a ratio suits any origin."""
    columns, y = orthonormal(cohort.x).columns[:, 1:], outcome.y
    means = cohort.means(columns)
    linear = LinearMap(cohort.starts, weights.values, means, columns.T / len(y))
    found = pooled_fit(linear, cohort.centred(columns), weights, outcome, confidence)
    observed, estimate = cohort.sums(y), found.estimate
    expected = observed - cohort.sizes * (estimate - y.mean())
    ends = (
        ratios(observed + cohort.sizes * (end - estimate), expected, y) for end in (found.lower, found.upper)
    )
    extra = _columns(observed, expected, ratios(observed, expected, y), *ends)
    return replace(found, extra=extra)


def _by_rate(cohort: Cohort, weights: Weights, outcome: Outcome, confidence: float) -> Fit:
    """Expected counts from a Poisson regression, and limits for the overdispersion within providers."""
    model = fit_counts(cohort.x, Counts.of(outcome), None, overdispersed=False)
    if not model.converged:
        return no_estimates(cohort, FAILED, NOT_CONVERGED)
    means, patients = model.expected * np.exp(model.levels), at_risk(cohort, of_system(cohort), outcome)
    expected, curve = cohort.sums(means), risk_curve(patients, model.slopes, Link.LOG, outcome.family.bounds)
    own = means * cohort.spread((cohort.sums(outcome.events) + 1) / (expected + 1))
    spread = cohort.sums(means * within_providers(cohort, outcome).dispersion(np.maximum(own, means)))
    curve = replace(curve, nodes=curve.nodes + model.levels)
    return _of_events(cohort, weights, outcome, curve, expected, spread / (expected + 1e-300), confidence)


def _by_hazard(cohort: Cohort, weights: Weights, outcome: Outcome, confidence: float) -> Fit:
    """The standardised mortality ratio, and the cohort's result if its hazards were multiplied by that."""
    family = outcome.family
    assert outcome.follow_up is not None and isinstance(family, TimeToEvent)
    hazards = two_stage(cohort, outcome.follow_up)
    if not hazards.model.converged:
        return no_estimates(cohort, FAILED, NOT_CONVERGED)
    patients = at_risk(cohort, of_system(cohort), outcome)
    curve = risk_curve(patients, hazards.model.slopes, hazards.response(family), family.bounds)
    expected = cohort.sums(hazards.expected)
    return _of_events(cohort, weights, outcome, curve, expected, np.ones(len(cohort)), confidence)


def _of_events(
    cohort: Cohort,
    weights: Weights,
    outcome: Outcome,
    curve: RiskCurve,
    expected: np.ndarray,
    dispersion: np.ndarray,
    confidence: float,
) -> Fit:
    observed, dispersion = cohort.sums(outcome.events), np.maximum(dispersion, 1)
    low, high = dispersion * poisson_interval(observed / dispersion, confidence)
    found = Levels(curve, observed, expected, dispersion, np.zeros((len(cohort), 0))).fit(
        weights, (low, high)
    )
    divisor = np.where(np.isnan(found.estimate), np.nan, expected)
    return replace(found, extra=_columns(observed, expected, *(np.array([observed, low, high]) / divisor)))


def _columns(*values: np.ndarray) -> dict[str, np.ndarray]:
    ratio = "observed_over_expected"
    return dict(zip(("observed", "expected", ratio, f"{ratio}_lower", f"{ratio}_upper"), values, strict=True))
