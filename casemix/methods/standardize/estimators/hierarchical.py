"""A random intercept for each provider, which pulls small providers towards the average.

The estimate is directly standardised. Predicted over expected, on a provider's own patients, comes with it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from casemix.methods.core import Cohort, Fit, Link, Note, Outcome, Target, Weights
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.fit import FAILED, INAPPLICABLE, UNIDENTIFIED
from casemix.methods.numerics.counts import Counts, within_providers
from casemix.methods.numerics.design import with_intercept
from casemix.methods.numerics.hazards import two_stage
from casemix.methods.numerics.logistic import fitted_exactly
from casemix.methods.numerics.mixed import Mixed, fit_count_mixed, fit_mixed
from casemix.methods.numerics.target_patients import Response, RiskCurve, at_risk, risk_curve, unseen_risk
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import refusals
from casemix.methods.standardize.estimators.indirect import ratios
from casemix.methods.standardize.estimators.log_linear import NO_EVENTS_IN_TARGET, rests_on_no_events
from casemix.methods.standardize.estimators.refusals import no_estimates

MIN_PROVIDERS = 3
BASELINE_TURNS = 2
SHRINKS = Note(
    "The hierarchical model pulls each provider towards the average, small ones most. Its intervals are "
    "right on average over providers, but too close to the average for a small one that truly stands out."
)
NO_SPREAD = Note(
    "The hierarchical model finds no more spread than chance gives, so every provider has the same estimate. "
    "The intervals allow for a spread that the data cannot rule out."
)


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
    model, response, counts = random_intercepts(cohort, outcome)
    if not model.converged:
        return no_estimates(cohort, FAILED, refusals.NOT_CONVERGED)
    intercept, slopes = model.coefficients[0], model.coefficients[1:]
    levels, score = intercept + model.modes[:, 0], intercept + cohort.x @ slopes
    notes: tuple[Note, ...] = (NO_SPREAD if model.boundary else SHRINKS,)
    if response is not Link.IDENTITY:
        patients = at_risk(cohort, target, outcome)
        curve = risk_curve(patients, slopes, response, outcome.family.bounds)
        steepness, centres = curve.derivatives(levels)
        direct = _Standardizer(model, levels, with_intercept(centres), curve)
        spread = model.intercept_errors(direct.loadings)
        se, logistic = np.abs(steepness) * spread, response is Link.LOGIT
        if logistic and unseen_risk(cohort, patients, intercept, slopes) > np.median(se):
            return no_estimates(cohort, UNIDENTIFIED, refusals.SEPARATED_TARGET)
        if not logistic and rests_on_no_events(cohort, patients, slopes):
            return no_estimates(cohort, UNIDENTIFIED, NO_EVENTS_IN_TARGET)
        notes += patients.notes + ((refusals.SEPARATED,) if logistic and fitted_exactly(score).any() else ())
    else:
        loadings = with_intercept(np.tile(target.means, (len(levels), 1)))
        direct = _Standardizer(model, levels + target.means @ slopes, loadings, None)
        se = spread = model.intercept_errors(loadings)
    quantile = ndtri((1 + options.confidence) / 2)
    lower, upper = np.sort([direct.results(side * quantile * spread) for side in (-1, 1)], axis=0)
    mean, observed = (response.mean, outcome.y) if counts is None else (counts.means, counts.events)
    return Fit(
        direct.results(0.0),
        se,
        lower,
        upper,
        weights.status,
        weights.reason,
        True,
        direct,
        notes,
        _on_own_patients(cohort, model, score, observed, mean, quantile),
        borrowed=True,
    )


def random_intercepts(cohort: Cohort, outcome: Outcome) -> tuple[Mixed, Response, Counts | None]:
    """The model, a patient's result at a score, and the counts if it is a model of those.

    A time to an event is a count of 0 or 1, whose exposure is the baseline hazard. That is found
    in turns with the shrunken levels, since free levels of tiny providers would distort it.
    """
    family, x = outcome.family, cohort.x
    response: Response = family.link
    if isinstance(family, TimeToEvent) and outcome.follow_up is not None:
        hazards = two_stage(cohort, outcome.follow_up)
        for _ in range(BASELINE_TURNS):
            model = fit_count_mixed(x, Counts(outcome.events, hazards.accrued), cohort.groups)
            hazards = hazards.at_scores(x @ model.coefficients[1:] + cohort.spread(model.modes[:, 0]))
        counts, response = Counts(outcome.events, hazards.accrued), hazards.response(family)
    elif family.link is Link.LOG:
        counts = Counts.of(outcome, within_providers(cohort, outcome).alpha)
    else:
        return fit_mixed(family.link, x, outcome.y, cohort.groups), response, None
    return fit_count_mixed(x, counts, cohort.groups), response, counts


def _on_own_patients(
    cohort: Cohort,
    model: Mixed,
    score: np.ndarray,
    y: np.ndarray,
    mean: Callable[[np.ndarray], np.ndarray],
    quantile: float,
) -> dict[str, np.ndarray]:
    def total(effects: np.ndarray) -> np.ndarray:
        return cohort.sums(mean(score + cohort.spread(effects)))

    effects = model.modes[:, 0]
    reach = quantile * model.intercept_errors(np.zeros((len(effects), len(model.coefficients))))
    predicted, expected = total(effects), total(0 * effects)
    return {
        "observed": cohort.sums(y),
        "expected": expected,
        "predicted": predicted,
        "predicted_over_expected": ratios(predicted, expected, y),
        "predicted_over_expected_lower": ratios(total(effects - reach), expected, y),
        "predicted_over_expected_upper": ratios(total(effects + reach), expected, y),
        "random_intercept": effects,
        "random_intercept_sd": np.full(len(effects), np.sqrt(model.effect_covariance[0, 0])),
    }
