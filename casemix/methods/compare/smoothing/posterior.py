"""Each provider's posterior for its level, from its exact likelihood and a prior that is itself uncertain.

The prior is learned from normal approximations to the likelihoods. Each approximation is refitted where its
provider's posterior lies, and the final posterior uses the exact likelihood.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp

from casemix.methods.compare.risk_models.base import Likelihood
from casemix.methods.compare.smoothing.prior import Population, Reading
from casemix.methods.numerics.importance import mode, sample

PASSES = 3
# In standard deviations, for each kind of provider in the prior.
NODES = np.linspace(-5, 5, 21)
# Points of the prior times providers. With many providers the prior is well known, and few points do.
WORK = 2**17
# A normal curve may exceed the true peak by this much log-likelihood, since that bound is itself rough.
SLACK = 0.5


@dataclass(frozen=True)
class Posterior:
    """levels, below  (providers, nodes) each one's own grid of levels, and the chance of being below each
    masses         (providers, nodes) the chance that goes with each node
    weights        (points,) for `effects` (points, traits) and `spreads` (points,), which describe the prior
    """

    levels: np.ndarray
    below: np.ndarray
    masses: np.ndarray
    weights: np.ndarray
    effects: np.ndarray
    spreads: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self.masses * values).sum(axis=1)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """(providers, shares)."""
        return _by_row(np.broadcast_to(shares, (len(self.levels), len(shares))), self.below, self.levels)

    def chance_below(self, level: float) -> np.ndarray:
        low, width = self.levels[:, :1], np.ptp(self.levels, axis=1, keepdims=True)
        return _by_row(((level - low) / width).clip(0, 1), (self.levels - low) / width, self.below)[:, 0]


def _by_row(at: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate in every row at once. `at` and `known` lie from 0 to 1."""
    apart = 2 * np.arange(len(known))[:, None]
    return np.interp((at + apart).ravel(), (known + apart).ravel(), values.ravel()).reshape(at.shape)


@dataclass(frozen=True)
class _Reader:
    """Fits normal curves to a likelihood, in `unit`s. `top` and `information` are those at its `peak`."""

    likelihood: Likelihood
    unit: float
    peak: np.ndarray
    top: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood, unit: float) -> Self:
        top, _, information = likelihood.at(peak := likelihood.peak())
        return cls(likelihood, unit, peak, top, information)

    def about(self, levels: np.ndarray, masses: np.ndarray) -> Reading:
        """With the mean slope and curvature over these (providers, nodes) levels."""
        height, slope, information = ((masses * each).sum(axis=1) for each in self.likelihood.at(levels))
        telling = information * self.unit**2 > 1e-9
        level = ((masses * levels).sum(axis=1) + slope / np.maximum(information, 1e-300)) * telling
        fall = information * (masses * (levels - level[:, None]) ** 2).sum(axis=1) / 2
        precision, sharpness = (each * self.unit**2 * telling for each in (information, self.information))
        summit = (self.top - height - fall + SLACK) * telling
        return Reading(level / self.unit, precision, self.peak / self.unit, summit, sharpness)

    def near_peak(self, spread: float) -> Reading:
        return self.about(self.likelihood.peak(1 / (spread * self.unit) ** 2)[:, None], np.ones(1))


def posterior(
    own: Likelihood, others: Likelihood | None, traits: np.ndarray, counted: np.ndarray, unit: float
) -> Posterior:
    """`unit` is the usual spread of levels. A provider with an infinite dispersion gives no evidence."""

    seen, spread, shape = (read := _Reader.of(own, unit)).near_peak(2.0), 2.0, None
    read_others = None if others is None else _Reader.of(others, unit)
    for turn in range(PASSES):
        rest = None if read_others is None else read_others.near_peak(spread)
        population = Population(seen, rest, traits, counted.astype(float))
        shape = mode(population.density, *(shape or population.first_guess()))
        points, weights = shape[0][None], np.ones(1)
        if turn == PASSES - 1:
            size = 2 ** int(np.clip(np.log2(WORK / len(traits)), 5, 10))
            points, weights = sample(population.density, *shape, size)
        spreads = population.spreads(points)
        levels, below, masses = _exact(own, seen, unit, *population.posterior(points, weights))
        seen, spread = read.about(levels, masses), float(weights @ spreads)
    return Posterior(levels, below, masses, weights, unit * population.effects(points), unit * spreads)


def _exact(
    own: Likelihood, seen: Reading, unit: float, chance: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Swap each normal approximation for the likelihood itself."""
    nodes = np.sort(np.hstack([*(mean[:, :, None] + np.sqrt(variance)[:, :, None] * NODES)]), axis=1)
    weight, mean, variance = (
        each[:, :, None] for each in (np.log(chance) - np.log(variance) / 2, mean, variance)
    )
    density = logsumexp(weight - (nodes - mean) ** 2 / (2 * variance), axis=0)
    # Far out, where the approximation fails, the swap must not lift a tail that the prior rules out.
    swap = own.at(unit * nodes)[0] + seen.precision[:, None] * (nodes - seen.level[:, None]) ** 2 / 2
    swap -= np.take_along_axis(swap, density.argmax(axis=1)[:, None], axis=1)
    density += np.minimum(swap, 0.5 * (density.max(axis=1, keepdims=True) - density) + 1)
    density = np.exp(density - density.max(axis=1, keepdims=True))
    cells = np.diff(nodes, axis=1) * (density[:, 1:] + density[:, :-1]) / 2
    below = np.column_stack([np.zeros(len(nodes)), np.cumsum(cells, axis=1)])
    widths = np.diff(np.column_stack([nodes[:, 0], (nodes[:, 1:] + nodes[:, :-1]) / 2, nodes[:, -1]]), axis=1)
    masses = density * widths
    return unit * nodes, below / below[:, -1:], masses / masses.sum(axis=1, keepdims=True)
