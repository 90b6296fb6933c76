"""The law from which providers' true levels come, and how well the data fit each version of it.

Most providers lie in a bell curve, whose centre may depend on traits such as volume. A few lie in a much
wider one, a few do not follow the traits, and a specialist's level is as unusual as its jump. Levels are in
units of the model's usual spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtri, softmax

# The prior medians of: the share of outliers, in log-odds; their extra spread; and a trait's effect. That of
# the bell curve's spread is 1.
OUTLIER_SHARE, OUTLIER_SPREAD, TRAIT_EFFECT = -3.0, 3.0, 0.3
# The outliers' extra spread is at most this, unless some provider is clearly further out.
WIDEST = 12.0
# The share of providers that do not follow the traits. Small providers' data could never show it, so it is
# fixed. Without it, a good small provider's interval would hold only the results of poor small ones.
EXCEPTIONS = 0.08
# For each class of provider (ordinary, outlier, exception, specialist), whether it has a jump.
JUMPS = np.array([0, 0, 0, 1])


@dataclass(frozen=True)
class LevelReading:
    """Each provider's likelihood as a normal curve. `precision` is 0 where it has no patients.

    `peak`, `summit` and `sharpness` are the place, height and precision of the true peak. The curve is fitted
    elsewhere. For one unlikely event it would rise far above that peak, and pass for proof of a vast spread.
    """

    level: np.ndarray
    precision: np.ndarray
    peak: np.ndarray
    summit: np.ndarray
    sharpness: np.ndarray

    def fit(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The log of the marginal likelihood under a normal prior."""
        return np.minimum(*self._fits(mean, variance))

    def combined(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's mean and variance under a normal prior."""
        fit, most = self._fits(mean, variance)
        beyond = fit > most
        precision = np.where(beyond, self.sharpness, self.precision)
        gap = np.where(beyond, self.peak, self.level) - mean
        left = variance / (1 + precision * variance)
        return mean + left * precision * gap, left

    def _fits(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        widening = 1 + self.precision * variance
        fit = -(np.log(widening) + self.precision / widening * (self.level - mean) ** 2) / 2
        return fit, self.summit - np.log1p(self.sharpness * variance) / 2


@dataclass(frozen=True)
class Known:
    """What is known of providers before their results are read.

    traits           (providers, k) standardised
    counted          (providers,) those that shape the law
    specialist       (providers,) the chance of being one, and `unusual` the variance that this adds
    means, variances (2, providers) what its departures add to its level on its own patients, without a jump
                     and with one; its groups and earlier periods add to both
    fresh            the share of the usual spread that earlier periods leave unpredictable
    """

    traits: np.ndarray
    counted: np.ndarray
    specialist: np.ndarray
    unusual: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    fresh: float = 1.0


@dataclass(frozen=True)
class Law:
    """A point holds the log of the bell curve's spread, the outliers' share and log spread, the centre, and
    the traits' effects. Points are (points, 4 + k).
    """

    own: LevelReading
    known: Known

    def first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        """A point, and a root of its covariance."""
        telling = self.own.precision > 0
        level, noise = self.own.level[telling], 1 / self.own.precision[telling]
        spread = np.sqrt(max(np.median((level - np.median(level)) ** 2 * 2.2 - noise), 0.5))
        error = 1 / np.sqrt((1 / (noise + spread**2)).sum())
        traits = self.known.traits.shape[1]
        centre = [np.log(spread), OUTLIER_SHARE, np.log(OUTLIER_SPREAD * spread), np.median(level)]
        scales = [0.3, 0.5, 0.5, error] + [min(error, TRAIT_EFFECT)] * traits
        return np.array(centre + [0.0] * traits), np.diag(scales)

    def effects(self, points: np.ndarray) -> np.ndarray:
        return points[:, 4:]

    @cached_property
    def _widest(self) -> float:
        """A provider with no events, or only events, fits any spread of outliers, so the data set a limit."""
        clear = self.own.sharpness * self.own.peak**2 > 4
        return max(WIDEST, float(np.abs(self.own.peak * clear).max()))

    def _parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The outliers' share, the two variances, each (points, 1), and the (points, providers) trend."""
        usual, extra = (np.exp(2 * points[:, [k]].clip(-20, 20)) for k in (0, 2))
        wide = 4 * usual + np.minimum(extra, self._widest**2)
        share = expit(points[:, [1]].clip(-30, 30)) / 2
        return share, usual, wide, self.effects(points) @ self.known.traits.T

    def density(self, points: np.ndarray) -> np.ndarray:
        """The log posterior, up to a constant. Specialists say nothing about the others' levels."""
        share, usual, wide, trend = self._parts(points)
        known = self.known
        centre = points[:, [3]] + trend + known.means[0]
        ordinary = np.log1p(-share) + self.own.fit(centre, usual + known.variances[0])
        outlier = np.log(share) + self.own.fit(centre, wide + known.variances[0])
        either = np.maximum(ordinary, outlier) + np.log1p(np.exp(-np.abs(ordinary - outlier)))
        prior = spread_prior(points[:, 0] - np.log(known.fresh))
        prior -= (points[:, 1] - OUTLIER_SHARE - np.log(2)) ** 2 / 2
        prior += student((points[:, 2] - np.log(OUTLIER_SPREAD)) / 0.5, 3)
        prior += student(self.effects(points) / TRAIT_EFFECT, 1).sum(axis=1)
        # Where nobody has an event, nothing else would hold the centre.
        prior += student(points[:, 3] / 20, 3)
        return either @ (known.counted * (1 - known.specialist)) + prior

    def classes(self, points: np.ndarray) -> "Classes":
        share, usual, wide, trend = self._parts(points)
        known, centre = self.known, points[:, [3]]
        plain = 1 - known.specialist
        usual_share = plain * (1 - share)
        shares = [usual_share * (1 - EXCEPTIONS), plain * share, usual_share * EXCEPTIONS, known.specialist]
        means = [centre + trend, centre + trend, centre, centre + trend]
        variances = [usual, wide, usual + trend.var(axis=1, keepdims=True), 2 * usual + known.unusual]

        def stacked(parts: list[np.ndarray]) -> np.ndarray:
            return np.array([np.broadcast_to(part, trend.shape) for part in parts])

        mean = stacked(means) + known.means[JUMPS, None]
        variance = stacked(variances) + known.variances[JUMPS, None]
        chance = softmax(np.log(stacked(shares) + 1e-300) + self.own.fit(mean, variance), axis=0)
        return Classes(chance, *self.own.combined(mean, variance), mean, variance)


@dataclass(frozen=True)
class Classes:
    """(classes, points, providers) the chance of each class, and in it the level's posterior and prior."""

    chance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    prior_mean: np.ndarray
    prior_variance: np.ndarray

    def averaged(self, weights: np.ndarray) -> "Classes":
        """Over the points, to (classes, providers)."""
        mass = self.chance * weights[:, None] + 1e-300
        chance = mass.sum(axis=1)
        mass /= chance[:, None]
        mean, prior_mean = (mass * self.mean).sum(axis=1), (mass * self.prior_mean).sum(axis=1)
        variance = (mass * (self.variance + (self.mean - mean[:, None]) ** 2)).sum(axis=1)
        prior = (mass * (self.prior_variance + (self.prior_mean - prior_mean[:, None]) ** 2)).sum(axis=1)
        return Classes(chance, mean, variance, prior_mean, prior)

    def spreads(self, counted: np.ndarray) -> np.ndarray:
        """(points,) the standard deviation of these providers' true levels."""
        shares, variance = counted / counted.sum(), self.variance
        squared = (self.mean - ((self.chance * self.mean).sum(axis=0) @ shares)[:, None]) ** 2
        squares = (self.chance * (variance + squared)).sum(axis=0)
        fourths = (self.chance * (3 * variance**2 + 6 * variance * squared + squared**2)).sum(axis=0)
        # Even under a known law the levels are uncertain, so each point stands for one draw of them.
        doubt = np.sqrt((fourths - squares**2).clip(min=0) @ shares**2) / (squares @ shares)
        luck = ndtri((0.5 + np.arange(len(doubt)) * (np.sqrt(5) - 1) / 2) % 1)
        return np.sqrt(squares @ shares * np.exp(luck * np.minimum(doubt, 1)))


def spread_prior(logarithm: np.ndarray) -> np.ndarray:
    """Long-tailed, and falling to nothing at zero. Weak data would else pass for proof that all are alike."""
    squared = 2 * logarithm + np.log(5)
    return 1.5 * squared - 2 * np.logaddexp(0, squared)


def student(values: np.ndarray, freedom: float) -> np.ndarray:
    return -(freedom + 1) / 2 * np.log1p(values**2 / freedom)
