"""Indirect standardisation: observed against expected, from a model with no provider term.

Each provider is judged on its own patients, so two providers' results are not on the same ones.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, gammaincinv

from casemix.methods.core import Cohort, Fit, LinearMap, Outcome, Target, Weights
from casemix.methods.core.families.binary import Bernoulli
from casemix.methods.core.fit import FAILED, INAPPLICABLE, UNIDENTIFIED
from casemix.methods.numerics.design import orthonormal, with_intercept
from casemix.methods.numerics.logistic import firth_levels, fit_logistic
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import equal_weights
from casemix.methods.standardize.estimators.refusals import NOT_CONVERGED, SEPARATED, no_estimates
from casemix.methods.standardize.intervals import Redraw, pooled_fit

# Fewer expected events than this are the model's way of saying none.
NONE_EXPECTED = 1e-4

weigh = equal_weights


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    if not (target.rows is not None and target.rows.all()):
        reason = (
            'Method "indirect" judges each provider on its own patients, so it has no result for a target.'
        )
        return no_estimates(cohort, INAPPLICABLE, reason)
    method = _by_ratio if outcome.family.counts_events else _by_difference
    return replace(method(cohort, weights, outcome, options.confidence), borrowed=True)


def poisson_interval(events: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Garwood's exact limits for the mean of a count."""
    tail = (1 - confidence) / 2
    return np.where(events > 0, gammaincinv(np.maximum(events, 1), tail), 0), gammaincinv(
        events + 1, 1 - tail
    )


def ratios(totals: np.ndarray, expected: np.ndarray, y: np.ndarray) -> np.ndarray:
    """NaN unless the outcome is an amount, such as events, days or cost: a ratio needs a true zero."""
    return totals / np.where((expected > 0) & (y.min() >= 0), expected, np.nan)


def _by_ratio(cohort: Cohort, weights: Weights, outcome: Outcome, confidence: float) -> Fit:
    """The cohort's rate times observed over expected."""
    model = fit_logistic(cohort.x, outcome.y)
    if not model.converged:
        return no_estimates(cohort, FAILED, NOT_CONVERGED)
    design = with_intercept(cohort.x)
    score = design @ model.coefficients
    observed, expected, rate = cohort.sums(outcome.y), cohort.sums(expit(score)), outcome.y.mean()
    # Where every patient's risk is 0 or 1, observed equals expected whatever the provider does.
    variance = expit(score) * expit(-score)
    lost = cohort.sums(variance) < NONE_EXPECTED
    divisor = np.where(lost, np.nan, expected)
    ratio, (low, high) = observed / divisor, poisson_interval(observed, confidence) / divisor

    # To first order in the outcomes, which also move the expected counts and the cohort's rate.
    moves = cohort.sums(variance[:, None] * design)
    gaps = ratio[:, None] * (rate * moves / divisor[:, None] - moves.sum(axis=0) / len(score))
    linear = LinearMap(
        cohort.starts, cohort.spread(rate / divisor), gaps @ model.root, (design @ model.root).T
    )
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
        (SEPARATED,) * model.separated,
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


def _columns(*values: np.ndarray) -> dict[str, np.ndarray]:
    ratio = "observed_over_expected"
    return dict(zip(("observed", "expected", ratio, f"{ratio}_lower", f"{ratio}_upper"), values, strict=True))
