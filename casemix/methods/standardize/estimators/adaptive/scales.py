"""How a provider's effect acts: by adding to an outcome, multiplying it, or multiplying its odds.

A scale turns the outcome into a response with weights, for the next linear solve. `freedom` is the degrees
of freedom behind each provider's noise, and NaN if there is none to measure. `inflation` is the outcome's:
a scale that learns each patient's variance has no need of it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from casemix.methods.core import Groups, Link
from casemix.methods.core.families.binary import wilson

from .equations import Solution
from .residual_variance import precisions
from .shrinkage import Grid, posterior

# The most that a logarithm moves in a step. Newton's method overshoots on rare levels.
STRIDE = 1.5


@dataclass(frozen=True)
class Additive:
    """The response is the outcome in standard deviations."""

    response: np.ndarray
    weights: np.ndarray
    freedom: np.ndarray
    centre: float
    sd: float

    # The prior variance of a linear slope, which matters only where the data say nothing.
    WIDE: ClassVar[float] = 9.0

    @classmethod
    def start(cls, y: np.ndarray, groups: Groups, inflation: np.ndarray | None = None) -> Self:
        centre, sd = float(y.mean()), float(y.std()) or 1.0
        return cls((y - centre) / sd, np.ones(len(y)), np.full(len(groups), np.nan), centre, sd)

    @property
    def typical(self) -> float:
        """A plausible standard deviation of a slope between providers."""
        return 0.1 / float(np.sqrt(np.median(self.weights)))

    @property
    def sensitivity(self) -> np.ndarray:
        """(patients,) the outcome's change for a unit of response."""
        return np.full(len(self.weights), self.sd)

    def updated(self, solution: Solution, design: np.ndarray, simple: np.ndarray) -> Self:
        weights, freedom = precisions(solution, design, simple)
        return replace(self, weights=weights, freedom=freedom)


@dataclass(frozen=True)
class Linked(ABC):
    """A model with a link, linearised at each patient's `offset` plus the provider's level.

    These `levels` are shrunk, so that a provider with no events keeps some weight. They fix only where the
    model is linearised: the equations leave every level free.
    """

    y: np.ndarray
    groups: Groups
    offset: np.ndarray
    levels: np.ndarray
    weights: np.ndarray
    freedom: np.ndarray
    inflation: np.ndarray | float = 1.0

    WIDE: ClassVar[float] = 1.25**2
    CEILING: ClassVar[float]

    @abstractmethod
    def mean(self, score: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, mean: np.ndarray) -> np.ndarray:
        """The derivative of `mean`."""

    @abstractmethod
    def weights_at(self, mean: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def interval(
        self, estimate: np.ndarray, margin: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A score interval, given the `margin` of error that applies when the true value is `at`."""

    @property
    def score(self) -> np.ndarray:
        return self.offset + self.groups.spread(self.levels)

    @property
    def sensitivity(self) -> np.ndarray:
        return self.slope(self.mean(self.score))

    @property
    def response(self) -> np.ndarray:
        return self.score + (self.y - self.mean(self.score)) / self.sensitivity

    def updated(self, solution: Solution, design: np.ndarray, simple: np.ndarray) -> Self:
        step = np.clip(solution.predict(design) - self.offset, -STRIDE, STRIDE)
        moved = replace(self, offset=self.offset + step)._levelled()
        return replace(moved, weights=moved.weights_at(moved.mean(moved.score)))

    def free_levels(self, offset: np.ndarray) -> np.ndarray:
        """Each provider's level from its own patients alone; infinite with no events, or only events."""
        # Pseudo-outcomes can take a mean beyond its bounds.
        raw = np.clip(
            self.groups.means(self.y / self.inflation)
            / self.groups.means(np.ones(len(self.y)) / self.inflation),
            0,
            self.CEILING,
        )
        extreme = self.groups.spread((raw == 0) | (raw == self.CEILING))
        finite = replace(self, y=np.where(extreme, self.mean(self.score), self.y), offset=offset)
        levels = finite._solve_levels(self.groups, self.levels, 1e-12)
        return np.select([raw == 0, raw == self.CEILING], [-np.inf, np.inf], levels)

    def _levelled(self) -> Self:
        """With the posterior modes of the levels, under a normal prior fitted to them all."""
        centre = self._solve_levels(
            Groups.of_sizes(np.array([len(self.y)])), self.levels.mean(keepdims=True), 1e-6
        )[0]
        pull, information = self._sums(self.offset + centre, self.groups)
        grid = Grid.of(information[:, None], 0.3)
        likelihood = grid.likelihood(information[:, None], pull[:, None])
        variance = posterior(likelihood[0], grid.prior(0.0)) @ grid.points
        return replace(self, levels=self._solve_levels(self.groups, np.full(len(pull), centre), 1 / variance))

    def _sums(self, score: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(score)
        weights = self.weights_at(mean)
        return groups.sums(weights * (self.y - mean) / self.slope(mean)), groups.sums(weights)

    def _solve_levels(self, groups: Groups, centres: np.ndarray, precision: float) -> np.ndarray:
        levels, reach, step = centres.copy(), np.full(len(centres), STRIDE), np.zeros(len(centres))
        for _ in range(100):
            pull, information = self._sums(self.offset + groups.spread(levels), groups)
            pull -= precision * (levels - centres)
            # Halving the reach at each turn makes this bisection at worst.
            reach[pull * step < 0] /= 2
            step = np.clip(pull / (information + precision), -reach, reach)
            levels += step
            if np.abs(step).max() < 1e-9:
                break
        return levels


class Logistic(Linked):
    CEILING = 1.0
    typical = 0.15

    @classmethod
    def start(cls, y: np.ndarray, groups: Groups, inflation: np.ndarray | None = None) -> Self:
        rate, providers = (y.clip(0, 1).sum() + 0.5) / (len(y) + 1), len(groups)
        extra = 1.0 if inflation is None else inflation
        levels, weights = np.full(providers, logit(rate)), np.full(len(y), rate * (1 - rate)) / extra
        return cls(y, groups, np.zeros(len(y)), levels, weights, np.full(providers, np.inf), extra)

    def mean(self, score: np.ndarray) -> np.ndarray:
        return expit(score)

    def slope(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(mean * (1 - mean), 1e-9)

    def weights_at(self, mean: np.ndarray) -> np.ndarray:
        return self.slope(mean) / self.inflation

    def interval(
        self, estimate: np.ndarray, margin: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return wilson(estimate, margin**2 / self.slope(at))


class Multiplicative(Linked):
    """A log link, for costs, counts and lengths of stay. Scores are relative to the overall mean."""

    CEILING = np.inf

    @classmethod
    def start(cls, y: np.ndarray, groups: Groups, inflation: np.ndarray | None = None) -> Self:
        providers, weights = len(groups), np.full(len(y), y.mean() ** 2 / y.var())
        return cls(y, groups, np.zeros(len(y)), np.zeros(providers), weights, np.full(providers, np.nan))

    @property
    def typical(self) -> float:
        return min(0.1 / float(np.sqrt(np.median(self.weights))), Logistic.typical)

    def mean(self, score: np.ndarray) -> np.ndarray:
        # One patient far out on a covariate must not be given more than anyone had, many times over.
        return self.y.mean() * np.exp(np.minimum(score, np.log(2 * self.y.max() / self.y.mean())))

    def slope(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(mean, 1e-9 * self.y.mean())

    def weights_at(self, mean: np.ndarray) -> np.ndarray:
        return self.weights

    def updated(self, solution: Solution, design: np.ndarray, simple: np.ndarray) -> Self:
        weights, freedom = precisions(solution, design, simple)
        return Linked.updated(replace(self, weights=weights, freedom=freedom), solution, design, simple)

    def interval(
        self, estimate: np.ndarray, margin: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        reach = margin**2 / self.slope(at)
        upper = estimate + reach / 2 + np.sqrt(reach * estimate + reach**2 / 4)
        return estimate**2 / upper, upper


class Poisson(Multiplicative):
    """A log link for counts and rates, whose variance follows from the mean and the inflation."""

    @classmethod
    def start(cls, y: np.ndarray, groups: Groups, inflation: np.ndarray | None = None) -> Self:
        providers, extra = len(groups), np.ones(len(y)) if inflation is None else inflation
        levels = np.full(providers, np.log(np.average(y, weights=1 / extra) / y.mean()))
        weights = y.mean() * np.exp(levels[0]) / extra
        return cls(y, groups, np.zeros(len(y)), levels, weights, np.full(providers, np.inf), extra)

    def weights_at(self, mean: np.ndarray) -> np.ndarray:
        return self.slope(mean) / self.inflation

    def updated(self, solution: Solution, design: np.ndarray, simple: np.ndarray) -> Self:
        return Linked.updated(self, solution, design, simple)


Scale = Additive | Logistic | Multiplicative
# The scale to start from, for each link.
SCALES: dict[Link, type[Scale]] = {Link.IDENTITY: Additive, Link.LOGIT: Logistic, Link.LOG: Poisson}
