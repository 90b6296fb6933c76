"""From a provider's level in a model of counts or hazards to its result on the target, with an interval."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from casemix.methods.core import Cohort, Fit, Weights
from casemix.methods.core.fit import UNIDENTIFIED, Masked
from casemix.methods.numerics.logistic import fitted_exactly
from casemix.methods.numerics.risk_curve import RiskCurve
from casemix.methods.numerics.target_patients import Population

# Fewer expected events than this are the model's way of saying none.
NONE_EXPECTED = 1e-4
NO_EVENTS_IN_TARGET = (
    "The target rests on a kind of patient who had no events, so the model cannot tell how providers differ "
    "for them. Widen the target, or merge rare levels."
)


def rests_on_no_events(cohort: Cohort, patients: Population, slopes: np.ndarray) -> bool:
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
