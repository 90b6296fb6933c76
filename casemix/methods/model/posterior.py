"""Each provider's posterior for its level, from its exact likelihood and a prior that is itself uncertain.

The prior is learned from normal approximations to the likelihoods. Each approximation is refitted where its
provider's posterior lies, and the final posterior uses the exact likelihood.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import softmax

from casemix.methods.model.prior import Classes, Known, Law, LevelReading
from casemix.methods.model.risk import Likelihood
from casemix.methods.numerics.importance import mode, sample

PASSES = 3
# Gauss-Hermite nodes, in standard deviations, for each class of provider.
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# Points of the prior times providers. With many providers the prior is well known, and few points do.
WORK = 2**17
# A normal curve may exceed the true peak by this much log-likelihood, since that bound is itself rough.
SLACK = 0.5


@dataclass(frozen=True)
class Posterior:
    """A mixture of normal curves for each provider's level on its own patients.

    chance, mean, variance      (classes, providers)
    prior_mean, prior_variance  the same before its own results were read
    weights                     (points,) for `spreads` (points,), the standard deviation of true levels
    effects                     (traits,) the mean effect of each
    """

    chance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    prior_mean: np.ndarray
    prior_variance: np.ndarray
    weights: np.ndarray
    spreads: np.ndarray
    effects: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        """(providers,) the posterior means."""
        return (self.chance * self.mean).sum(axis=0)

    def shifted(self, origin: float) -> Self:
        return replace(self, mean=self.mean + origin, prior_mean=self.prior_mean + origin)


@dataclass(frozen=True)
class LevelReader:
    """Fits normal curves to a likelihood, in `unit`s. `top` and `information` are those at its `peak`."""

    likelihood: Likelihood
    unit: float
    peak: np.ndarray
    top: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood, unit: float) -> Self:
        peak = likelihood.peak()
        top, _, information = likelihood.at(peak)
        return cls(likelihood, unit, peak, top, information)

    def about(self, levels: np.ndarray, masses: np.ndarray) -> LevelReading:
        """With the mean slope and curvature over these (providers, nodes) levels."""
        height, slope, information = ((masses * each).sum(axis=1) for each in self.likelihood.at(levels))
        telling = information * self.unit**2 > 1e-9
        level = ((masses * levels).sum(axis=1) + slope / np.maximum(information, 1e-300)) * telling
        fall = information * (masses * (levels - level[:, None]) ** 2).sum(axis=1) / 2
        precision, sharpness = (each * self.unit**2 * telling for each in (information, self.information))
        summit = (self.top - height - fall + SLACK) * telling
        return LevelReading(level / self.unit, precision, self.peak / self.unit, summit, sharpness)

    def near_peak(self) -> LevelReading:
        return self.about(self.likelihood.peak(1 / (2 * self.unit) ** 2)[:, None], np.ones(1))

    def where_likely(self, classes: Classes) -> LevelReading:
        mean = (classes.chance * classes.mean).sum(axis=0)
        variance = (classes.chance * (classes.variance + (classes.mean - mean) ** 2)).sum(axis=0)
        return self.around(mean, variance)

    def around(self, mean: np.ndarray, variance: np.ndarray) -> LevelReading:
        """By three nodes, which have this mean and variance."""
        levels = mean[:, None] + np.sqrt(3 * variance)[:, None] * [-1, 0, 1]
        return self.about(self.unit * levels, np.array([1, 4, 1]) / 6)


def posterior(own: Likelihood, known: Known, unit: float) -> Posterior:
    """`unit` is the usual spread of levels. A provider with an infinite dispersion gives no evidence."""
    squared = unit**2
    known = replace(
        known, unusual=known.unusual / squared, means=known.means / unit, variances=known.variances / squared
    )
    reader = LevelReader.of(own, unit)
    law = Law(reader.near_peak(), known)
    peak, root = law.first_guess()
    for _ in range(PASSES - 1):
        peak, root = mode(law.density, peak, root)
        law = Law(reader.where_likely(law.classes(peak[None]).averaged(np.ones(1))), known)
    size = 2 ** int(np.clip(np.log2(WORK / len(known.counted)), 5, 10))
    points, weights = sample(law.density, *mode(law.density, peak, root), size)
    by_point = law.classes(points)
    found = _exact(own, law.own, unit, by_point.averaged(weights))
    return Posterior(
        found.chance,
        unit * found.mean,
        squared * found.variance,
        unit * found.prior_mean,
        squared * found.prior_variance,
        weights,
        unit * by_point.spreads(known.counted),
        unit * weights @ law.effects(points),
    )


def _exact(own: Likelihood, seen: LevelReading, unit: float, classes: Classes) -> Classes:
    """Swap each normal approximation for the likelihood itself, at nodes (providers, classes, nodes)."""
    chance, mean, sd = (each.T[:, :, None] for each in (classes.chance, classes.mean, classes.variance**0.5))
    nodes = mean + sd * NODES
    flat = nodes.reshape(len(nodes), -1)
    density = (np.log(chance / sd) - NODES**2 / 2).reshape(flat.shape)
    swap = own.at(unit * flat)[0] + seen.precision[:, None] * (flat - seen.level[:, None]) ** 2 / 2
    swap -= np.take_along_axis(swap, density.argmax(axis=1)[:, None], axis=1)
    # Far out, where the approximation fails, the swap must not lift a tail that the prior rules out.
    swap = np.minimum(swap, 0.5 * (density.max(axis=1, keepdims=True) - density) + 1)
    masses = softmax(np.log(chance * NODE_WEIGHTS) + swap.reshape(nodes.shape), axis=(1, 2)) + 1e-300
    total = masses.sum(axis=2)
    centre = (masses * nodes).sum(axis=2) / total
    variance = (masses * (nodes - centre[:, :, None]) ** 2).sum(axis=2) / total
    return replace(classes, chance=total.T, mean=centre.T, variance=variance.T.clip(min=1e-12))
