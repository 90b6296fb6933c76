"""How a provider's effect acts: by adding to an outcome, multiplying it, or multiplying its odds.

A scale turns the outcome into a response with weights, for the next linear solve. Its `y` is in working
units, in which a patient's mean is just the inverse link of the score.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit

from casemix.methods.core import Groups, Link
from casemix.methods.core.families.binary import wilson
from casemix.methods.model.equations import Solution
from casemix.methods.model.noise import precisions
from casemix.methods.model.shrinkage import Grid, posterior

# The most that a logarithm moves in a step. Newton's method overshoots on rare levels.
STRIDE = 1.5
TINY = 1e-9


@dataclass(frozen=True)
class Scale(ABC):
    """The model, linearised at each patient's `offset` plus the provider's level.

    y, offset, weights  (patients,)
    inflation           (patients,) a row's variance over what its mean implies, or its residuals show
    levels              (providers,) shrunk, so that a provider with no events keeps some weight. They fix
                        only where the model is linearised: the equations leave every level free.
    freedom             (providers,) degrees of freedom behind each one's noise; NaN if none can be measured
    """

    groups: Groups
    y: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    inflation: np.ndarray
    levels: np.ndarray
    freedom: np.ndarray

    link: ClassVar[Link]
    bounds: ClassVar[tuple[float, float]]
    # What is modelled, in words.
    subject: ClassVar[str]
    # The variance does not follow from the mean, so it is learned from the residuals.
    learns_noise: ClassVar[bool] = False
    # The prior variance of a linear slope, which matters only where the data say nothing.
    WIDE: ClassVar[float] = 1.25**2

    @classmethod
    def start(cls, y: np.ndarray, groups: Groups, inflation: np.ndarray | None = None) -> Self:
        """With every patient at the overall mean."""
        inflation = np.ones(len(y)) if inflation is None else inflation
        mean = cls.inside(np.average(y, weights=1 / inflation), 0.5 / (len(y) + 1))
        levels = np.full(len(groups), cls.score_of(mean))
        freedom = np.full(len(groups), np.nan if cls.learns_noise else np.inf)
        weights = np.full(len(y), 1 / (y.var() or 1.0))
        scale = cls(groups, y, np.zeros(len(y)), weights, inflation, levels, freedom)
        return replace(scale, weights=scale.weights_at(np.full(len(y), mean)))

    @classmethod
    def inside(cls, means: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
        return np.clip(means, cls.bounds[0] + margin, cls.bounds[1] - margin)

    @staticmethod
    @abstractmethod
    def score_of(mean: np.ndarray) -> np.ndarray:
        """The link function."""

    @abstractmethod
    def slope(self, mean: np.ndarray) -> np.ndarray:
        """The derivative of the mean in the score."""

    @abstractmethod
    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Twice the log-likelihood gained at a `y` inside the bounds: about (y − mean)² / slope."""

    @abstractmethod
    def interval(
        self, estimate: np.ndarray, margin: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A score interval, given the `margin` of error that applies when the true value is `at`."""

    @property
    def highest(self) -> float:
        """The greatest score that any patient is given."""
        return np.inf

    def mean(self, score: np.ndarray) -> np.ndarray:
        return self.link.mean(score)

    def weights_at(self, mean: np.ndarray) -> np.ndarray:
        return self.weights if self.learns_noise else self.slope(mean) / self.inflation

    @property
    def typical(self) -> float:
        """A plausible standard deviation of a slope between providers."""
        return 0.15

    @property
    def score(self) -> np.ndarray:
        return self.offset + self.groups.spread(self.levels)

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.mean(self.score)

    @property
    def sensitivity(self) -> np.ndarray:
        """(patients,) the change in y for a unit of response."""
        return self.slope(self.fitted)

    @property
    def response(self) -> np.ndarray:
        return self.score + (self.y - self.fitted) / self.sensitivity

    def inflated(self, factors: np.ndarray) -> Self:
        """With each provider's patients worth less by these (providers,) factors."""
        factors = self.groups.spread(factors)
        return replace(self, inflation=self.inflation * factors, weights=self.weights / factors)

    def among(self, rows: np.ndarray) -> Self:
        """For the patients in a mask. A provider with none of them is left out."""
        sizes = self.groups.sums(rows.astype(int))
        kept = {
            each.name: getattr(self, each.name)[sizes > 0 if each.name in ("levels", "freedom") else rows]
            for each in fields(self)[1:]
        }
        return type(self)(Groups.of_sizes(sizes[sizes > 0]), **kept)

    def updated(self, solution: Solution, design: np.ndarray, simple: np.ndarray) -> Self:
        """Linearised afresh, a step towards the solution. The noise may depend on the `simple` columns."""
        scale = self
        if self.learns_noise:
            weights, freedom = precisions(solution, design, simple)
            scale = replace(self, weights=weights / self.inflation, freedom=freedom)
        step = np.clip(solution.predict(design) - self.offset, -STRIDE, STRIDE)
        return scale.moved_to(self.offset + step)

    def moved_to(self, offset: np.ndarray) -> Self:
        """With the posterior modes of the levels, under a normal prior fitted to them all."""
        everyone = Groups.of_sizes(np.array([len(self.y)]))
        centre = self._solve_levels(offset, everyone, self.levels.mean(keepdims=True), 1e-6)[0]
        pull, information = self._sums(offset + centre, self.groups)
        grid = Grid.of(information[:, None], 0.3)
        likelihood = grid.likelihood(information[:, None], pull[:, None])
        variance = posterior(likelihood[0], grid.prior(0.0)) @ grid.points
        levels = self._solve_levels(offset, self.groups, np.full(len(pull), centre), 1 / variance)
        weights = self.weights_at(self.mean(offset + self.groups.spread(levels)))
        return replace(self, offset=offset, levels=levels, weights=weights)

    def free_levels(self, offset: np.ndarray) -> np.ndarray:
        """Each provider's level from its own patients alone; infinite with no events, or only events."""
        raw = self.groups.sums(self.y / self.inflation) / self.groups.sums(1 / self.inflation)
        # Pseudo-outcomes can take a mean beyond its bounds.
        none, only = raw <= self.bounds[0], raw >= self.bounds[1]
        finite = replace(self, y=np.where(self.groups.spread(none | only), self.fitted, self.y))
        start = self.levels + self.groups.means(self.offset - offset)
        levels = finite._solve_levels(offset, self.groups, start, 1e-12, 1e-6)
        return np.select([none, only], [-np.inf, np.inf], levels)

    def _sums(self, score: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(score)
        weights = self.weights_at(mean)
        return groups.sums(weights * (self.y - mean) / self.slope(mean)), groups.sums(weights)

    def _solve_levels(
        self, offset: np.ndarray, groups: Groups, centres: np.ndarray, precision: float, enough: float = 1e-3
    ) -> np.ndarray:
        """By Newton's method, under a normal prior about `centres`, until a step is small `enough`."""
        levels = centres.copy()
        reach, step = np.full(len(centres), STRIDE), np.zeros(len(centres))
        for _ in range(100):
            pull, information = self._sums(offset + groups.spread(levels), groups)
            pull -= precision * (levels - centres)
            # Halving the reach at each turn makes this bisection at worst.
            reach[pull * step < 0] /= 2
            step = np.clip(pull / (information + precision), -reach, reach)
            levels += step
            if np.abs(step).max() < enough:
                break
        return levels


class Additive(Scale):
    """y is the outcome in standard deviations."""

    link = Link.IDENTITY
    bounds = (-np.inf, np.inf)
    subject = "the outcome on its own scale"
    learns_noise = True
    WIDE = 9.0

    @staticmethod
    def score_of(mean: np.ndarray) -> np.ndarray:
        return mean

    def slope(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return (y - mean) ** 2

    def interval(
        self, estimate: np.ndarray, margin: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return estimate - margin, estimate + margin

    @property
    def typical(self) -> float:
        return 0.1 / float(np.sqrt(np.median(self.weights)))

    def moved_to(self, offset: np.ndarray) -> Self:
        # A linear model is the same wherever it is linearised.
        return self

    def free_levels(self, offset: np.ndarray) -> np.ndarray:
        return self.groups.sums(self.weights * (self.y - offset)) / self.groups.sums(self.weights)


class LogisticScale(Scale):
    link = Link.LOGIT
    bounds = (0.0, 1.0)
    subject = "the log odds of the event"

    @staticmethod
    def score_of(mean: np.ndarray) -> np.ndarray:
        return np.log(mean / (1 - mean))

    def mean(self, score: np.ndarray) -> np.ndarray:
        return expit(score)

    def slope(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(mean * (1 - mean), TINY)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return 2 * (y * np.log(y / mean) + (1 - y) * np.log((1 - y) / (1 - mean)))

    def interval(
        self, estimate: np.ndarray, margin: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return wilson(estimate, margin**2 / self.slope(at))


class PoissonScale(Scale):
    """A log link for counts, rates and hazards, whose variance follows from the mean and the inflation."""

    link = Link.LOG
    bounds = (0.0, np.inf)
    subject = "the logarithm of the rate"

    @staticmethod
    def score_of(mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    @cached_property
    def highest(self) -> float:
        # One patient far out on a covariate must not be given more than anyone had, many times over.
        return float(np.log(2 * max(self.y.max(), TINY)))

    def mean(self, score: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(score, self.highest))

    def slope(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(mean, TINY)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return 2 * (y * np.log(y / mean) - y + mean)

    def interval(
        self, estimate: np.ndarray, margin: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        reach = margin**2 / self.slope(at)
        upper = estimate + reach / 2 + np.sqrt(reach * estimate + reach**2 / 4)
        return estimate**2 / upper, upper


class Multiplicative(PoissonScale):
    """A log link for costs and lengths of stay. y is the outcome over its mean."""

    subject = "the logarithm of the mean outcome"
    learns_noise = True

    @property
    def typical(self) -> float:
        return min(0.1 / float(np.sqrt(np.median(self.weights))), 0.15)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The smaller of the gamma's, whose upper tail is the longer, and Poisson's, which allows zeros."""
        gamma = 2 * (y - mean - mean * np.log(np.maximum(y / mean, TINY)))
        return np.minimum(gamma, super().deviance(y, mean))
