"""The law from which providers' true levels come, and how well the data fit each version of it.

Most providers lie in a bell curve, and a few in a much wider one. The centre may depend on traits such as
volume. On a narrow target a provider has two levels: one on its other patients, and one on the target's kind,
which departs from the first by a shrunken slope. Levels are in units of the model's usual spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp, ndtri

# The prior medians of: the share of outliers, in log-odds; their extra spread; a trait's effect; and the
# spread of the slopes. That of the bell curve is 1.
OUTLIER_SHARE, OUTLIER_SPREAD, TRAIT_EFFECT, SLOPE_SPREAD = -3.0, 3.0, 0.3, 0.7
# How far a provider's effect on the target's kind may be a multiple of that on its other patients.
CARRY_DOUBT = 0.25
# The outliers' extra spread is at most this, unless some provider is clearly further out.
WIDEST = 12.0


@dataclass(frozen=True)
class Reading:
    """Each provider's likelihood as a normal curve. `precision` is 0 where it has no patients.

    `peak`, `summit` and `sharpness` are the place, height and precision of the true peak. The curve is fitted
    elsewhere. For one unlikely event it would rise far above that peak, and pass for proof of a vast spread.
    """

    level: np.ndarray
    precision: np.ndarray
    peak: np.ndarray
    summit: np.ndarray
    sharpness: np.ndarray

    def combined(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With a normal prior: the log of the marginal likelihood, and the posterior's mean and variance."""
        kept, gap = 1 / (1 + self.precision * variance), self.level - mean
        pull = self.precision * kept * gap
        fit, at_peak = (np.log(kept) - pull * gap) / 2, 1 / (1 + self.sharpness * variance)
        if (beyond := fit > (most := self.summit + np.log(at_peak) / 2)).any():
            pull = np.where(beyond, self.sharpness * at_peak * (self.peak - mean), pull)
            fit, kept = np.minimum(fit, most), np.where(beyond, at_peak, kept)
        return fit, mean + variance * pull, variance * kept


@dataclass(frozen=True)
class Population:
    """`traits` is (providers, k), standardised. Only the providers in `counted` shape the law.

    A point holds: the log of the bell curve's spread, the outliers' share and log spread, the centre, and the
    traits' effects. With `others` it goes on: their centre, the share carried over, and the log spread of
    the slopes.
    """

    own: Reading
    others: Reading | None
    traits: np.ndarray
    counted: np.ndarray

    def first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        known = self.own.precision > 0
        level, noise = self.own.level[known], 1 / self.own.precision[known]
        spread = np.sqrt(max(np.median((level - np.median(level)) ** 2 * 2.2 - noise), 0.5))
        error = 1 / np.sqrt((1 / (noise + spread**2)).sum())
        centre = [np.log(spread), OUTLIER_SHARE, np.log(OUTLIER_SPREAD * spread), np.median(level)]
        scales = [0.3, 0.5, 0.5, error, *[min(error, TRAIT_EFFECT)] * self.traits.shape[1]]
        more = [] if self.others is None else [(0.0, error), (1.0, 0.1), (np.log(SLOPE_SPREAD * spread), 0.3)]
        centre += [0.0] * self.traits.shape[1] + [value for value, _ in more]
        return np.array(centre), np.diag(scales + [scale for _, scale in more])

    def effects(self, points: np.ndarray) -> np.ndarray:
        return points[:, 4 : 4 + self.traits.shape[1]]

    @cached_property
    def _widest(self) -> float:
        """A provider with no events, or only events, fits any spread of outliers, so the data set a limit."""
        readings = [self.own] if self.others is None else [self.own, self.others]
        clear = (np.abs(each.peak) * (each.sharpness * each.peak**2 > 4) for each in readings)
        return max(WIDEST, *(float(each.max()) for each in clear))

    def _kinds(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(kinds, points, 1) each kind of provider's share, and the variances of its level and its slope."""
        usual, extra = (np.exp(2 * points[:, [k]].clip(-20, 20)) for k in (0, 2))
        extra = np.minimum(extra, self._widest**2)
        share = expit(points[:, [1]].clip(-30, 30)) / 2
        if self.others is None:
            return np.array([1 - share, share]), np.array([usual, 4 * usual + extra]), np.zeros((2, 1, 1))
        # The third kind is an outlier on the target's patients alone.
        slope = np.exp(2 * points[:, [-1]].clip(-20, 20))
        shares = np.array([1 - 1.25 * share, share, share / 4])
        return (
            shares,
            np.array([usual, 4 * usual + extra, usual]),
            np.array([slope, slope, 4 * slope + extra]),
        )

    def given(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(kinds, points, providers) the log weight, and the mean and variance of the level on the target."""
        shares, variance, slopes = self._kinds(points)
        trend = self.effects(points) @ self.traits.T
        weight, mean = np.log(shares), points[:, [3]] + trend
        if self.others is not None:
            centre, carried = points[:, [-3]] + trend, points[:, [-2]]
            fit, level, variance = self.others.combined(centre, variance)
            weight, mean, variance = (
                weight + fit,
                mean + carried * (level - centre),
                carried**2 * variance + slopes,
            )
        fit, mean, variance = self.own.combined(mean, variance)
        return weight + fit, mean, variance

    def density(self, points: np.ndarray) -> np.ndarray:
        """The log posterior, up to a constant."""
        weight = self.given(points)[0]
        top = weight.max(axis=0)
        fit = (top + np.log(np.exp(weight - top).sum(axis=0))) @ self.counted
        prior = _spread_prior(points[:, 0], 1.0) - (points[:, 1] - OUTLIER_SHARE - np.log(2)) ** 2 / 2
        prior += _student((points[:, 2] - np.log(OUTLIER_SPREAD)) / 0.5, 3)
        prior += _student(self.effects(points) / TRAIT_EFFECT, 1).sum(axis=1)
        # Where nobody has an event, nothing else would hold the centre.
        prior += _student(points[:, 3] / 20, 3)
        if self.others is not None:
            prior += _student(points[:, -3] / 20, 3) + _student((points[:, -2] - 1) / CARRY_DOUBT, 4)
            prior += _spread_prior(points[:, -1], SLOPE_SPREAD)
        return fit + prior

    def posterior(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(kinds, providers) the chance of each kind, and the level's mean and variance given that kind."""
        weight, mean, variance = self.given(points)
        mass = np.exp(weight - logsumexp(weight, axis=0)) * weights[:, None] + 1e-300
        chance = mass.sum(axis=1)
        centre = (mass * mean).sum(axis=1) / chance
        return chance, centre, (mass * (variance + (mean - centre[:, None]) ** 2)).sum(axis=1) / chance

    def spreads(self, points: np.ndarray) -> np.ndarray:
        """(points,) the standard deviation of these providers' true levels on the target."""
        weight, mean, variance = self.given(points)
        mass = np.exp(weight - logsumexp(weight, axis=0))
        shares = self.counted / self.counted.sum()
        gaps = mean - ((mass * mean).sum(axis=0) @ shares)[:, None]
        squares = (mass * (variance + gaps**2)).sum(axis=0)
        fourths = (mass * (3 * variance**2 + 6 * variance * gaps**2 + gaps**4)).sum(axis=0)
        # Even under a known law the levels are uncertain, so each point stands for one draw of them.
        doubt = np.sqrt((fourths - squares**2).clip(min=0) @ shares**2) / (squares @ shares)
        luck = ndtri((0.5 + np.arange(len(points)) * (np.sqrt(5) - 1) / 2) % 1)
        return np.sqrt(squares @ shares * np.exp(luck * np.minimum(doubt, 1)))


def _spread_prior(logarithm: np.ndarray, median: float) -> np.ndarray:
    """Long-tailed, and falling to nothing at zero. Weak data would else pass for proof that all are alike."""
    squared = 2 * (logarithm - np.log(median)) + np.log(5)
    return 1.5 * squared - 2 * np.logaddexp(0, squared)


def _student(values: np.ndarray, freedom: float) -> np.ndarray:
    return -(freedom + 1) / 2 * np.log1p(values**2 / freedom)
