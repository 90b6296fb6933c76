"""A measurement, such as a cost, a score or a length of stay."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core.families.family import Family, Scatter
from casemix.methods.core.groups import Groups
from casemix.methods.core.links import Link


@dataclass(frozen=True)
class PooledResiduals:
    pool: np.ndarray
    patients: int
    scale: float

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        return self.pool[rng.integers(len(self.pool), size=self.patients)]


class Continuous(Family):
    name = "continuous"
    link = Link.IDENTITY
    model = "measurements"
    takes_cap = True

    @property
    def plain(self) -> Family:
        return CONTINUOUS

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def interval(
        self, estimate: np.ndarray, quantile: float, squares: np.ndarray, scatter: Scatter
    ) -> tuple[np.ndarray, np.ndarray]:
        margin = quantile * np.sqrt(scatter.variance * squares)
        return estimate - margin, estimate + margin

    def noise(self, groups: Groups, means: np.ndarray, scatter: Scatter) -> PooledResiduals:
        pool = scatter.residuals - scatter.residuals.mean()
        return PooledResiduals(pool, groups.starts[-1], np.sqrt(scatter.variance) / pool.std())


CONTINUOUS = Continuous()
