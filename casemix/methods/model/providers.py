"""Every provider's true result on any patients: the whole model, shrunk, and moved to them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from casemix.methods.model.effects import Effects, TargetFeatures
from casemix.methods.model.posterior import NODE_WEIGHTS, NODES, Posterior
from casemix.methods.model.prior import JUMPS
from casemix.methods.model.relations import Structure
from casemix.methods.numerics.target_patients import Response

# Where a mixture's distribution is tabulated, in each part's standard deviations, and the last deviate used.
MARKS, FURTHEST = np.linspace(-4.5, 4.5, 19), 6.0


@dataclass(frozen=True)
class Mixture:
    """A mixture of normal curves for each provider. Arrays are (classes, providers)."""

    chance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @cached_property
    def centre(self) -> np.ndarray:
        return (self.chance * self.mean).sum(axis=0)

    @cached_property
    def total_variance(self) -> np.ndarray:
        return (self.chance * (self.variance + (self.mean - self.centre) ** 2)).sum(axis=0)

    def widened(self, variance: np.ndarray) -> Self:
        return type(self)(self.chance, self.mean, self.variance + variance)

    def _nodes(self, marks: np.ndarray) -> np.ndarray:
        """(providers, classes × marks)."""
        nodes = self.mean.T[:, :, None] + np.sqrt(self.variance.T)[:, :, None] * marks
        return nodes.reshape(len(nodes), -1)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """(providers, nodes) levels, and masses that sum to 1."""
        masses = self.chance.T[:, :, None] * NODE_WEIGHTS / NODE_WEIGHTS.sum()
        return self._nodes(NODES), masses.reshape(len(masses), -1)

    def below(self, levels: np.ndarray) -> np.ndarray:
        """The chance of being below each of (providers, k) levels."""
        deviates = (levels - self.mean[:, :, None]) / np.sqrt(self.variance)[:, :, None]
        return (self.chance[:, :, None] * ndtr(deviates)).sum(axis=0)

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """(providers, marks) rising levels, and the normal deviate of the chance of being below each."""
        levels = np.sort(self._nodes(MARKS), axis=1)
        return levels, ndtri(self.below(levels).clip(ndtr(-FURTHEST), ndtr(FURTHEST)))

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """(providers, shares). Rows are set end to end, so that one interpolation serves them all."""
        levels, deviates = self.table
        apart = 3 * FURTHEST * np.arange(len(levels))[:, None]
        wanted = ndtri(shares).clip(MARKS[0], MARKS[-1]) + apart
        return np.interp(wanted.ravel(), (deviates + apart).ravel(), levels.ravel()).reshape(wanted.shape)


@dataclass(frozen=True)
class OnTarget:
    """Each provider's level on a target. The result at any level is `curve(level)`.

    own       the posterior, which gives the estimate
    cautious  widened for departures too small to see, which gives the ranges of ranks
    levels    widened also for error in the common slopes, which moves all providers alike
    carried   (providers,) the variance that comes from not knowing its departures
    """

    own: Mixture
    cautious: Mixture
    levels: Mixture
    carried: np.ndarray
    curve: CubicSpline


@dataclass(frozen=True)
class FittedProviders:
    """All that is needed to answer for any patients. It holds no patient. Arrays are (providers,).

    average    the level at which the common part expects the events that were observed
    precision  of each one's own evidence on its level; 0 if it has none
    volume     how far its size moves the centre of its prior
    known      it has a level at all
    unknown    (columns, directions) what no provider's patients vary in
    structure  what groups and earlier periods gave to the prior; a run does not store it
    """

    effects: Effects
    posterior: Posterior
    response: Response
    average: float
    precision: np.ndarray
    volume: np.ndarray
    known: np.ndarray
    unknown: np.ndarray
    structure: Structure | None = None

    def on(self, patients: TargetFeatures) -> OnTarget:
        """A provider's level on its own patients is v = a + e, and on the target it is v + f.

        Here a follows the law of all providers, and e and f are its departures, from the reference to its
        case mix and from there to the target. Within a class all are normal, so that
        E(f | v) = E f + Cov(e, f) / Var v × (v − E v), with the moments of the prior.
        """
        effects, posterior, departures = self.effects, self.posterior, self.effects.departures
        carried = effects.carry(patients, posterior.levels, self.response)
        before, after = effects.from_reference, carried.moved
        covariance = departures.covariances(before, after)[JUMPS]
        gain = covariance / posterior.prior_variance
        # The shift already holds the mean of f over classes.
        by_class = after.means[JUMPS] - (departures.shares * after.means).sum(axis=0)
        mean = posterior.mean + carried.shift + by_class + gain * (posterior.mean - posterior.prior_mean)
        left = np.maximum(departures.covariances(after, after)[JUMPS] - gain * covariance, 0)
        own = Mixture(posterior.chance, mean, posterior.variance * (1 + gain) ** 2 + left + 1e-18)

        cautious = own.widened(departures.unseen(after))
        levels = cautious.widened((((before.left + after.left) @ effects.root) ** 2).sum(axis=1))
        reach = FURTHEST * np.sqrt(levels.variance)
        ends = min((mean - reach).min(), self.average), max((mean + reach).max(), self.average)
        grid = np.linspace(ends[0] - 0.1, ends[1] + 0.1, 600)
        curve = CubicSpline(grid, carried.curve(grid))
        return OnTarget(own, cautious, levels, departures.variance(after), curve)
