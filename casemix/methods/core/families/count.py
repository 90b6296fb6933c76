"""A number of events, or with an exposure their rate, such as infections for each day on a ward."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.family import MID_P, Family, Scatter
from casemix.methods.core.groups import Groups
from casemix.methods.core.links import Link


@dataclass(frozen=True)
class GammaNoise:
    """Skewed as a count is, and with any mean and variance."""

    means: np.ndarray
    variances: np.ndarray
    scale: float = 1.0

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(self.means**2 / self.variances, self.variances / self.means) - self.means


@dataclass(frozen=True)
class Count(Family):
    """The variance grows as the mean to this `power`: 1 for Poisson counts, and more if overdispersed."""

    power: float = 1.0

    name = "count"
    link = Link.LOG
    model = "rates"
    regression = "negative binomial regression"
    test = MID_P
    counts_events = takes_cap = True

    @property
    def plain(self) -> Family:
        return CONTINUOUS

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**self.power

    def interval(
        self, estimate: np.ndarray, quantile: float, squares: np.ndarray, scatter: Scatter
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.score_limits(estimate, quantile**2 * self._dispersion(scatter) * squares)

    def score_limits(self, estimate: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = self.clip(estimate)
        # Both ends are bracketed, and then found by bisection of the logarithm.
        top = np.maximum(2 * rate, (4 * reach) ** (1 / (2 - self.power))) + 1e-300
        near, far = np.array([np.maximum(rate, 1e-30 * top)] * 2), np.array([1e-30 * top, top])
        for _ in range(50):
            middle = np.sqrt(near) * np.sqrt(far)
            inside = (rate - middle) ** 2 <= reach * self.variance(middle)
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        return np.minimum(near[0], rate), near[1]

    def noise(self, groups: Groups, means: np.ndarray, scatter: Scatter) -> GammaNoise:
        own = groups.spread(np.maximum(means, 1e-9 * scatter.mean))
        return GammaNoise(own, self._dispersion(scatter) * self.variance(own))

    def _dispersion(self, scatter: Scatter) -> float:
        return scatter.variance / scatter.mean**self.power


COUNT = Count()
