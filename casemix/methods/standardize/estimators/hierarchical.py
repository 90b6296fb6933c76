"""A random intercept for each provider, logistic or linear, which pulls small providers towards the average.

The estimate is directly standardised. Predicted over expected, on a provider's own patients, comes with it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from casemix.methods.core import Cohort, Fit, Note, Outcome, Target, Weights
from casemix.methods.core.fit import FAILED, INAPPLICABLE, UNIDENTIFIED
from casemix.methods.numerics.design import with_intercept
from casemix.methods.numerics.logistic import fitted_exactly
from casemix.methods.numerics.mixed import Mixed, fit_mixed
from casemix.methods.numerics.risk_curve import RiskCurve, risk_curve, unseen_risk
from casemix.methods.numerics.target_patients import population
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import refusals
from casemix.methods.standardize.estimators.indirect import ratios
from casemix.methods.standardize.estimators.linear import equal_weights
from casemix.methods.standardize.estimators.refusals import no_estimates

MIN_PROVIDERS = 3
SHRINKS = Note(
    "The hierarchical model pulls each provider towards the average, small ones most. Its intervals are "
    "right on average over providers, but too close to the average for a small one that truly stands out."
)
NO_SPREAD = Note(
    "The hierarchical model finds no more spread than chance gives, so every provider has the same estimate. "
    "The intervals allow for a spread that the data cannot rule out."
)

weigh = equal_weights


@dataclass(frozen=True)
class _Standardizer:
    """From a provider's level to its result on the target; `curve` is None in a linear model.

    `loadings` (providers, 1 + columns) says how much a change in each coefficient moves the `levels`.
    """

    model: Mixed
    levels: np.ndarray
    loadings: np.ndarray
    curve: RiskCurve | None

    def results(self, shift: np.ndarray | float) -> np.ndarray:
        return self.levels + shift if self.curve is None else self.curve.rates(self.levels + shift)

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        drawn, model = self.model.draw(rng), self.model
        return self.results(
            (drawn.effects - model.modes)[:, 0] + self.loadings @ (drawn.coefficients - model.coefficients)
        )


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    if len(cohort) < MIN_PROVIDERS or cohort.sizes.max() < 2:
        reason = (
            f'Method "hierarchical" needs at least {MIN_PROVIDERS} providers, some with several patients, '
            "to learn their spread."
        )
        return no_estimates(cohort, INAPPLICABLE, reason)
    model = fit_mixed(outcome.family.link, cohort.x, outcome.y, cohort.groups)
    if not model.converged:
        return no_estimates(cohort, FAILED, refusals.NOT_CONVERGED)
    intercept, slopes = model.coefficients[0], model.coefficients[1:]
    levels, score = intercept + model.modes[:, 0], intercept + cohort.x @ slopes
    notes: tuple[Note, ...] = (NO_SPREAD if model.boundary else SHRINKS,)
    if not outcome.family.link.linear:
        patients = population(cohort, target)
        curve = risk_curve(patients, slopes)
        steepness, centres = curve.derivatives(levels)
        direct = _Standardizer(model, levels, with_intercept(centres), curve)
        spread = model.intercept_errors(direct.loadings)
        se = steepness * spread
        if unseen_risk(cohort, patients, intercept, slopes) > np.median(se):
            return no_estimates(cohort, UNIDENTIFIED, refusals.SEPARATED_TARGET)
        notes += patients.notes + (refusals.SEPARATED,) * bool(fitted_exactly(score).any())
    else:
        loadings = with_intercept(np.tile(target.means, (len(levels), 1)))
        direct = _Standardizer(model, levels + target.means @ slopes, loadings, None)
        se = spread = model.intercept_errors(loadings)
    quantile = ndtri((1 + options.confidence) / 2)
    return Fit(
        direct.results(0.0),
        se,
        direct.results(-quantile * spread),
        direct.results(quantile * spread),
        weights.status,
        weights.reason,
        True,
        direct,
        notes,
        _on_own_patients(cohort, model, score, outcome, quantile),
        borrowed=True,
    )


def _on_own_patients(
    cohort: Cohort, model: Mixed, score: np.ndarray, outcome: Outcome, quantile: float
) -> dict[str, np.ndarray]:
    def total(effects: np.ndarray) -> np.ndarray:
        return cohort.sums(outcome.family.link.mean(score + cohort.spread(effects)))

    effects = model.modes[:, 0]
    reach = quantile * model.intercept_errors(np.zeros((len(effects), len(model.coefficients))))
    predicted, expected = total(effects), total(0 * effects)
    return {
        "observed": cohort.sums(outcome.y),
        "expected": expected,
        "predicted": predicted,
        "predicted_over_expected": ratios(predicted, expected, outcome.y),
        "predicted_over_expected_lower": ratios(total(effects - reach), expected, outcome.y),
        "predicted_over_expected_upper": ratios(total(effects + reach), expected, outcome.y),
        "random_intercept": effects,
        "random_intercept_sd": np.full(len(effects), np.sqrt(model.effect_covariance[0, 0])),
    }
