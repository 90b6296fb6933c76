"""Cox, Poisson and negative binomial regression with a level for each provider, averaged over the target.

With competing events it is Fine and Gray's model, so that the result is a cumulative incidence.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv

from casemix.methods.core import Cohort, Fit, Link, Outcome, Target, Weights
from casemix.methods.core.families.time_to_event import Survival, TimeToEvent
from casemix.methods.core.fit import FAILED, INAPPLICABLE, RELAXED, UNIDENTIFIED, Masked
from casemix.methods.numerics.counts import CountModel, Counts, fit_counts, slope_errors, within_providers
from casemix.methods.numerics.design import Absorbed, split_directions
from casemix.methods.numerics.hazards import Hazards, with_levels
from casemix.methods.numerics.logistic import fitted_exactly
from casemix.methods.numerics.short_follow_up import too_short
from casemix.methods.numerics.target_patients import RiskCurve, TargetPatients, at_risk, risk_curve
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import identified
from casemix.methods.standardize.estimators.refusals import NOT_CONVERGED, no_estimates

# Fewer expected events than this are the model's way of saying none.
NONE_EXPECTED = 1e-4
NO_EVENTS_IN_TARGET = (
    "The target rests on a kind of patient who had no events, so the model cannot tell how providers differ "
    "for them. Widen the target, or merge rare levels."
)


def rests_on_no_events(cohort: Cohort, patients: TargetPatients, slopes: np.ndarray) -> bool:
    usual = np.quantile(cohort.x @ slopes, 0.9)
    return bool(patients.shares @ fitted_exactly(np.minimum(patients.x @ slopes - usual, 0)) > 0.5)


@dataclass(frozen=True)
class Levels:
    """A provider's level is log(events / expected). Arrays are (providers,).

    dispersion  the variance of its events over their mean
    loadings    (providers, k) how its level on the target moves with standard normal errors that all share
    """

    curve: RiskCurve
    events: np.ndarray
    expected: np.ndarray
    dispersion: np.ndarray
    loadings: np.ndarray

    def results(self, events: np.ndarray) -> np.ndarray:
        """On the target, had the providers had these events. NaN where none were expected."""
        known = self.expected * self.events.sum() / self.expected.sum() >= NONE_EXPECTED
        ratios = np.where(known, events / np.where(known, self.expected, 1), 1)
        found = self.curve.rates(np.log(ratios, out=np.full(len(ratios), -np.inf), where=ratios > 0))
        return np.where(known, found, np.nan)

    def limits(self, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        """Jeffreys' limits for the mean of the events, which hold for a few events or none."""
        step = self.dispersion + self.events * (self.loadings**2).sum(axis=1)
        low, high = (
            step * gammaincinv(self.events / step + 0.5, (1 + side * confidence) / 2) for side in (-1, 1)
        )
        return np.minimum(low, self.events), high

    def standard_errors(self) -> np.ndarray:
        borrowed, expected = (self.loadings**2).sum(axis=1), np.maximum(self.expected, 1e-300)
        # A provider's own error shrinks with its events, so that luck would look like certainty.
        own, average = self.events + self.dispersion / 2, expected * self.events.sum() / expected.sum()
        errors = [
            np.abs(self.curve.derivatives(np.log(each / expected))[0])
            * np.sqrt(self.dispersion / each + borrowed)
            for each in (own, average)
        ]
        return np.maximum(*errors)

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """One joint draw of the estimates."""
        events = self.dispersion * rng.gamma(np.maximum(self.events / self.dispersion, 0.5))
        return self.results(events * np.exp(self.loadings @ rng.standard_normal(self.loadings.shape[1])))

    def fit(self, weights: Weights, limits: tuple[np.ndarray, np.ndarray]) -> Fit:
        """`limits` are for the events."""
        known = np.where(weights.status == UNIDENTIFIED, np.nan, 1.0)
        estimate = known * self.results(self.events)
        lower, upper = np.sort([known * self.results(end) for end in limits], axis=0)
        idle = np.isnan(estimate) & (weights.status != UNIDENTIFIED)
        weights = weights.marked(idle, UNIDENTIFIED, "The model expects no events among its patients.")
        se = np.where(np.isnan(estimate), np.nan, self.standard_errors())
        redraw = Masked(self, known)
        return Fit(estimate, se, lower, upper, weights.status, weights.reason, True, redraw, weights.notes)


# For standard errors only, the baseline is taken to be uncertain in this many pieces.
PIECES = 8
NEEDS_TIMES = 'Method "cox" needs a time to an event: give time and horizon, or an outcome from dates.'
CARRIED_ON = "Its follow-up runs out before the horizon, so the model carries its hazard on to the end."


def cox(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    follow_up = outcome.follow_up
    if follow_up is None:
        return no_estimates(cohort, INAPPLICABLE, NEEDS_TIMES)
    # `alive_days` is a binary outcome when nobody is censored, and still has its times.
    family = outcome.family if isinstance(outcome.family, TimeToEvent) else Survival(follow_up.horizon)
    hazards = with_levels(cohort, follow_up) if follow_up.events.any() else None
    if hazards is None or not hazards.model.converged:
        return no_estimates(cohort, FAILED, NOT_CONVERGED)
    model, patients = hazards.model, at_risk(cohort, target, outcome)
    if rests_on_no_events(cohort, patients, model.slopes):
        return no_estimates(cohort, UNIDENTIFIED, NO_EVENTS_IN_TARGET)
    curve = risk_curve(patients, model.slopes, hazards.response(family), family.bounds)
    events, expected = cohort.sums(follow_up.events), cohort.sums(hazards.expected)
    centres = curve.derivatives(np.log((events + 0.5) / (expected + 1e-300)).clip(max=50))[1]
    levels = Levels(
        curve, events, expected, np.ones(len(cohort)), _loadings(cohort, hazards, centres, family)
    )
    weights = identified(cohort, weights, cohort.case_mix - target.means, model.unknown)
    carried = (too_short(outcome, cohort, False) != "") & (weights.status != UNIDENTIFIED)
    found = levels.fit(weights.marked(carried, RELAXED, CARRIED_ON), levels.limits(options.confidence))
    expected *= events.sum() / expected.sum()
    ratio = events / np.where(np.isnan(found.estimate), np.nan, expected)
    extra = {"observed": events, "expected": expected, "hazard_ratio": ratio}
    return replace(found, extra=extra).noting(*patients.notes)


def _loadings(cohort: Cohort, hazards: Hazards, centres: np.ndarray, family: TimeToEvent) -> np.ndarray:
    """Error in the slopes and in the baseline's shape, as far as the target differs from a provider in them.

    `centres` is (providers, columns): the target's case mix, weighted by how much each patient matters.
    """
    sets, steps = hazards.sets, hazards.steps
    piece = (np.maximum(sets.deaths.cumsum() - 1, 0) * PIECES // sets.deaths.sum()).astype(int)
    shares = np.column_stack([sets.accrued(steps * (piece == k)) for k in range(PIECES)])
    shares /= hazards.accrued[:, None] + 1e-300
    fitted = hazards.expected * cohort.spread(np.exp(hazards.model.levels))
    columns = np.hstack([cohort.x, shares])
    information = Absorbed.of(columns, fitted, cohort.groups).reduced
    information[-PIECES:, -PIECES:] += np.diag(fitted @ shares) - (shares.T * fitted) @ shares
    matters = np.bincount(
        piece[1:], steps[1:] * np.abs(family.struck(sets.times[1:]) - family.spared), PIECES
    )
    wanted = np.hstack([centres, np.tile(matters / matters.sum(), (len(cohort), 1))])
    own = cohort.sums(hazards.expected[:, None] * columns) / (cohort.sums(hazards.expected)[:, None] + 1e-300)
    return (wanted - own) @ split_directions(information, 1000 * len(columns))[0]


def poisson(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    return fit_levels(cohort, target, weights, outcome, options, overdispersed=False)


def negative_binomial(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """As R's `MASS::glm.nb` fits it."""
    return fit_levels(cohort, target, weights, outcome, options, overdispersed=True)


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
