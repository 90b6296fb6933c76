"""An event that a patient has or does not have, coded 1 and 0."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core.families.family import Family, Scatter, Wording
from casemix.methods.core.groups import Groups
from casemix.methods.core.links import Link


@dataclass(frozen=True)
class Bernoulli:
    rates: np.ndarray
    scale: float = 1.0

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        # In place, since new arrays of this size cost as much as the arithmetic.
        drawn = rng.random(len(self.rates))
        return np.subtract(drawn < self.rates, self.rates, out=drawn)


class Binary(Family):
    name = "binary"
    link = Link.LOGIT
    model = "events"
    regression = "logistic regression"
    wording = Wording("percent", "points", ".1~%", 100, "percentage points")
    known_variance = counts_events = takes_risks = True

    @property
    def plain(self) -> Family:
        return BINARY

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def interval(
        self, estimate: np.ndarray, quantile: float, squares: np.ndarray, scatter: Scatter
    ) -> tuple[np.ndarray, np.ndarray]:
        # The ratio is the share of Bernoulli variance that the covariates leave unexplained.
        return self.score_limits(estimate, quantile**2 * (scatter.variance / scatter.unadjusted) * squares)

    def score_limits(self, estimate: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return wilson(self.clip(estimate), reach)

    def noise(self, groups: Groups, means: np.ndarray, scatter: Scatter) -> Bernoulli:
        return Bernoulli(groups.spread(means), np.sqrt(scatter.variance / scatter.unadjusted))


def wilson(rate: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The p with (rate − p)² ≤ reach·p(1 − p), where reach is z²/n."""
    centre = (rate + reach / 2) / (1 + reach)
    half = np.sqrt(reach * rate * (1 - rate) + reach**2 / 4) / (1 + reach)
    return np.clip(centre - half, 0, rate), np.clip(centre + half, rate, 1)


BINARY = Binary()
