"""Logistic regression with an intercept for each provider, averaged over the target's patients."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtri

from casemix.methods.core import Cohort, Fit, Link, Outcome, Target, Weights
from casemix.methods.core.fit import FAILED, INAPPLICABLE, RELAXED, UNIDENTIFIED
from casemix.methods.numerics.logistic import ProviderLogistic, fit_provider_logistic
from casemix.methods.numerics.target_patients import RiskCurve, population, risk_curve, unseen_risk
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import refusals
from casemix.methods.standardize.estimators.linear import identified
from casemix.methods.standardize.estimators.refusals import no_estimates


@dataclass(frozen=True)
class _LevelRedraw:
    """`centres` is (providers, columns), and NaN where there is no estimate."""

    model: ProviderLogistic
    curve: RiskCurve
    centres: np.ndarray

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        intercepts, slopes = self.model.draw(rng)
        return self.curve.rates(intercepts + self.centres @ (slopes - self.model.slopes))


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    if outcome.family.link is not Link.LOGIT:
        reason = 'Method "logistic_fixed_effects" needs a binary outcome; "fixed_effects" is its linear form.'
        return no_estimates(cohort, INAPPLICABLE, reason)
    model = fit_provider_logistic(cohort.x, outcome.y, cohort)
    if not model.converged:
        return no_estimates(cohort, FAILED, refusals.NOT_CONVERGED)
    patients, events = population(cohort, target), cohort.sums(outcome.y)
    curve = risk_curve(patients, model.slopes)
    steepness, centres = curve.derivatives(model.intercepts)
    borrowed = (((centres - model.centres) @ model.root) ** 2).sum(axis=1)
    spread = np.sqrt(1 / model.information + borrowed)
    # A provider's own standard error shrinks with its rate, so that luck would look like certainty.
    offset = cohort.x @ model.slopes
    common = _common_intercept(offset, outcome.y)
    risk = expit(common + offset)
    information = cohort.sums(risk * (1 - risk)) + 1e-12
    average = curve.derivatives(np.array([common]))[0] * np.sqrt(1 / information + borrowed)
    se = np.maximum(steepness * spread, average)
    if unseen_risk(cohort, patients, common, model.slopes) > np.median(se):
        return no_estimates(cohort, UNIDENTIFIED, refusals.SEPARATED_TARGET)

    gaps = cohort.case_mix - target.means
    weights = identified(cohort, weights, gaps, model.unknown)
    known = np.where(weights.status == UNIDENTIFIED, np.nan, 1.0)
    text = "All of its patients had the same outcome, so Firth's correction keeps its estimate finite."
    weights = weights.marked(model.firth & np.isfinite(known), RELAXED, text)
    reach = ndtri((1 + options.confidence) / 2) * spread
    return Fit(
        known * curve.rates(model.intercepts),
        known * se,
        known * np.where(events == 0, 0, curve.rates(model.intercepts - reach)),
        known * np.where(events == cohort.sizes, 1, curve.rates(model.intercepts + reach)),
        weights.status,
        weights.reason,
        True,
        _LevelRedraw(model, curve, known[:, None] * centres),
        patients.notes + weights.notes + ((refusals.SEPARATED,) if model.separated else ()),
        {"observed": events, "log_odds_ratio": known * (model.intercepts - common)},
    )


def _common_intercept(offset: np.ndarray, y: np.ndarray) -> float:
    """The one intercept that would give the cohort its events."""
    rate = np.clip(y.mean(), 1e-9, 1 - 1e-9)
    # It lies between the intercepts that would do if everyone had the highest risk, or the lowest.
    low, high = logit(rate) - offset.max() - 0.1, logit(rate) - offset.min() + 0.1
    return brentq(
        lambda at: logit(expit(at + offset).mean().clip(1e-300, 1 - 1e-16)) - logit(rate), low, high
    )
