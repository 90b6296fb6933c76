"""What a provider's groups and its earlier periods say about its level, before its own results are read.

Provider j's level in period t is μₜ + Σ zⱼₕ gₕ + aⱼₜ. Here μ is the national level, gₕ is the effect of
group h, which treats the share zⱼₕ of its patients, and a is its own part, with
Cov(aⱼₜ, aⱼₛ) = σ² ρ^|t − s|. All are normal. The prediction of the latest level from everything else becomes
part of that provider's prior, and `prior.Law` learns the shape of what is left.

Levels are in units of the model's usual spread.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit, ndtr

from casemix.methods.model.posterior import LevelReader, Posterior, posterior
from casemix.methods.model.prior import Known, spread_prior, student
from casemix.methods.model.risk import Likelihood
from casemix.methods.numerics.importance import mode, sample

# The prior for the log-odds of ρ, the correlation between one period and the next.
PERSISTENCE, PERSISTENCE_SD = 1.0, 1.5
# The precisions that stand for no evidence, for no prior on a national level, and for no effect of a group.
NOTHING, FLAT, ABSENT = 1e-6, 1e-4, 1e8
# A provider this many standard deviations from its prediction is given the variance that would explain it.
OUTLYING = 3.0
# Points of the posterior times readings, and the points that are kept for predictions.
WORK, KEPT = 2**17, 16


@dataclass(frozen=True)
class EarlierEvidence:
    """One earlier period.

    likelihood  of its own providers; an infinite dispersion marks those that give no evidence
    places      (providers,) where each of today's providers is among them, or −1
    unit        its usual spread, negative if its levels run the other way
    distance    how many periods it lies before the present
    """

    likelihood: Likelihood
    places: np.ndarray
    unit: float
    distance: float


@dataclass(frozen=True)
class Relations:
    """`shares` has a (providers, groups) matrix for each level of groups, the nearest first."""

    shares: tuple[sparse.csr_array, ...] = ()
    earlier: tuple[EarlierEvidence, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.shares or self.earlier)


@dataclass(frozen=True)
class MixedFit:
    """The model at one point. Effects are those of the groups, followed by each period's national level.

    own          (providers, periods, periods) the covariance of each provider's own part
    weights      the same shape: the inverse of that plus the noise of its readings
    information  (effects, effects) from the readings alone
    """

    own: np.ndarray
    weights: np.ndarray
    information: np.ndarray
    factor: tuple[np.ndarray, bool]
    effects: np.ndarray
    log_likelihood: float

    @cached_property
    def covariance(self) -> np.ndarray:
        return cho_solve(self.factor, np.eye(len(self.effects)))


@dataclass(frozen=True)
class RelatedLevels:
    """The normal model, on a normal approximation to each likelihood. The latest period is the last.

    A point holds log σ, the log standard deviation of each level of groups and, with earlier periods, the
    log-odds of ρ.

    level, precision  (providers, periods) the readings
    shares            (providers, groups), and `tier` (groups,) the level of each
    extra             (providers,) added to an outlier's own part in every period
    """

    level: np.ndarray
    precision: np.ndarray
    distances: np.ndarray
    shares: sparse.csr_array
    tier: np.ndarray
    extra: np.ndarray

    @property
    def tiers(self) -> int:
        return int(self.tier.max(initial=-1)) + 1

    @property
    def has_history(self) -> bool:
        return len(self.distances) > 1

    @cached_property
    def _pairs(self) -> sparse.csc_array:
        """(groups², providers) each one's products of shares, so that Zᵀ diag(a) Z is one product."""
        cells, groups = self.shares.tocoo(), len(self.tier)
        own = pd.DataFrame({"provider": cells.row, "group": cells.col.astype(int), "share": cells.data})
        pairs = own.merge(own, on="provider")
        places = pairs["group_x"] * groups + pairs["group_y"], pairs["provider"]
        products = (pairs["share_x"] * pairs["share_y"]).to_numpy()
        return sparse.csc_array((products, places), shape=(groups**2, self.shares.shape[0]))

    def first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        point = np.zeros(1 + self.tiers)
        if self.has_history:
            point = np.append(point, PERSISTENCE)
        return point, 0.3 * np.eye(len(point))

    def density(self, points: np.ndarray) -> np.ndarray:
        """The log posterior, up to a constant."""
        found = np.array([self.fit(point).log_likelihood for point in points])
        of_groups = points[:, 1 : 1 + self.tiers]
        # Half a Student law, which is highest at zero, so that groups that do not differ cost little.
        found += (student(np.exp(of_groups.clip(-20, 20)), 3) + of_groups).sum(axis=1)
        if self.has_history:
            found -= ((points[:, -1] - PERSISTENCE) / PERSISTENCE_SD) ** 2 / 2
        return found + spread_prior(points[:, 0])

    def fit(self, point: np.ndarray, tiers: int | None = None) -> MixedFit:
        """By Henderson's equations, with the restricted likelihood. Only so many `tiers` have effects."""
        point, periods = point.clip(-8, 8), len(self.distances)
        gaps = np.abs(np.subtract.outer(self.distances, self.distances))
        own = np.exp(2 * point[0]) * expit(point[-1]) ** gaps + self.extra[:, None, None]
        roots = np.sqrt(self.precision[:, :, None] * self.precision[:, None, :])
        widening = np.eye(periods) + roots * own
        weights = roots * np.linalg.inv(widening)
        by_period = weights.sum(axis=2)
        pulls = np.einsum("jts,js->jt", weights, self.level)

        groups = len(self.tier)
        among_groups = (self._pairs @ by_period.sum(axis=1)).reshape(groups, groups)
        across = self.shares.T @ by_period
        information = np.block([[among_groups, across], [across.T, weights.sum(axis=0)]])
        of_groups = np.exp(-2 * point[1 + self.tier])
        if tiers is not None:
            of_groups[self.tier >= tiers] = ABSENT
        prior = np.append(of_groups, np.full(periods, FLAT))
        factor = cho_factor(information + np.diag(prior), check_finite=False)
        totals = np.append(self.shares.T @ pulls.sum(axis=1), pulls.sum(axis=0))
        effects = cho_solve(factor, totals, check_finite=False)

        determinants = np.linalg.slogdet(widening)[1].sum() + 2 * np.log(np.diag(factor[0])).sum()
        squares = (pulls * self.level).sum() - totals @ effects
        log_likelihood = (np.log(prior).sum() - determinants - squares) / 2
        return MixedFit(own, weights, information, factor, effects, float(log_likelihood))

    def scores(self, fit: MixedFit) -> tuple[np.ndarray, np.ndarray]:
        """P r, which is (providers, periods), and each provider's (periods, periods) block of P.

        P is the inverse covariance of the readings r, once the effects are allowed for.
        """
        groups, covariance = len(self.tier), fit.covariance
        shared = (self.shares @ fit.effects[:groups])[:, None] + fit.effects[groups:]
        of_groups = self._pairs.T @ covariance[:groups, :groups].ravel()
        across = self.shares @ covariance[:groups, groups:]
        doubt = (
            of_groups[:, None, None] + across[:, :, None] + across[:, None, :] + covariance[groups:, groups:]
        )
        scores = np.einsum("jts,js->jt", fit.weights, self.level - shared)
        return scores, fit.weights - fit.weights @ doubt @ fit.weights

    def predictions(self, fit: MixedFit) -> tuple[np.ndarray, np.ndarray]:
        """(providers, periods) the mean and variance of each level, given every other reading."""
        scores, blocks = self.scores(fit)
        diagonal = np.einsum("jtt->jt", blocks).clip(min=1e-300)
        return self.level - scores / diagonal, (1 / diagonal - 1 / self.precision).clip(min=1e-9)

    def allowing_for_outliers(self, fit: MixedFit) -> Self:
        """So that one extreme provider neither moves its group nor passes for a wide spread."""
        scores, blocks = self.scores(fit)
        information = blocks.sum(axis=(1, 2)).clip(min=NOTHING)
        squared = scores.sum(axis=1) ** 2 / information
        return replace(self, extra=np.maximum(squared / OUTLYING**2 - 1, 0) / information)

    def latest(self) -> Self:
        """Without the earlier periods."""
        return replace(
            self, level=self.level[:, -1:], precision=self.precision[:, -1:], distances=self.distances[-1:]
        )


@dataclass(frozen=True)
class Structure:
    """The posterior of `RelatedLevels`, as `points` with `weights`. `unit` is the usual spread."""

    model: RelatedLevels
    points: np.ndarray
    weights: np.ndarray
    unit: float
    origin: float = 0.0

    @cached_property
    def kept(self) -> np.ndarray:
        """A few points of equal weight."""
        order = np.argsort(self.points[:, 0])
        marks = (np.arange(KEPT) + 0.5) / KEPT
        return self.points[order[np.searchsorted(np.cumsum(self.weights[order]), marks)]]

    def prior(self) -> tuple[np.ndarray, np.ndarray, float]:
        """What is predicted of each latest level, its variance, and the share of σ that nothing predicts.

        The variance leaves out that unpredictable part, whose law is learned from the latest period.
        """
        means, variances, shares = [], [], []
        for point in self.kept:
            fit = self.model.fit(point)
            mean, variance = (each[:, -1] for each in self.model.predictions(fit))
            fresh = 1 / np.linalg.inv(fit.own)[:, -1, -1]
            means.append(mean - fit.effects[-1])
            variances.append(np.maximum(variance - fresh, 0))
            shares.append(np.median(fresh / fit.own[:, -1, -1]))
        variance = np.mean(variances, axis=0) + np.var(means, axis=0)
        return self.unit * np.mean(means, axis=0), self.unit**2 * variance, float(np.sqrt(np.mean(shares)))

    def group_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """(groups,) the mean and variance of a typical provider's latest level in each."""
        model, groups = self.model, len(self.model.tier)
        together = (model.shares.T @ model.shares).toarray()
        members = model.shares.sum(axis=0)
        # Its own effect, and those of the groups above it as far as its providers are in them.
        above = np.where(model.tier > model.tier[:, None], together / members[:, None], 0)
        national = np.zeros((groups, len(model.distances)))
        national[:, -1] = 1
        parts = np.hstack([np.eye(groups) + above, national])
        fits = [model.fit(point) for point in self.kept]
        means = np.array([parts @ fit.effects for fit in fits])
        variances = np.array([((parts @ fit.covariance) * parts).sum(axis=1) for fit in fits])
        variance = variances.mean(axis=0) + means.var(axis=0)
        return self.origin + self.unit * means.mean(axis=0), self.unit**2 * variance

    def group_tests(self) -> tuple[np.ndarray, np.ndarray]:
        """(groups,) the side and p-value of each against the average, from the latest period alone.

        This is the score test for one group's effect, in a model where only what lies below it varies. The
        p-value is averaged over the posterior of that variation.
        """
        model = self.model.latest()
        groups = len(model.tier)
        deviates = np.full((KEPT, groups), np.nan)
        for k, point in enumerate(self.kept):
            for tier in range(model.tiers):
                fit, own = model.fit(point, tier), np.flatnonzero(model.tier == tier)
                score = (model.shares.T @ model.scores(fit)[0][:, 0])[own]
                rows, plain = fit.information[own], fit.information[own, own]
                variance = plain - ((rows @ fit.covariance) * rows).sum(axis=1)
                telling = (variance > 1e-3 * plain) & (plain > 1e3 * NOTHING)
                deviates[k, own] = score / np.sqrt(np.where(telling, variance, np.nan))
        return np.sign(deviates.mean(axis=0)), 2 * ndtr(-np.abs(deviates)).mean(axis=0)


def related_posterior(
    own: Likelihood, known: Known, unit: float, relations: Relations
) -> tuple[Posterior, Structure | None]:
    """As `posterior`, with what groups and earlier periods predict added to each provider's prior."""
    if not relations:
        return posterior(own, known, unit), None
    counted = replace(own, dispersion=np.where(known.counted > 0, own.dispersion, np.inf))
    structure = fit_structure(counted, unit, relations)
    mean, variance, fresh = structure.prior()
    known = replace(known, means=known.means + mean, variances=known.variances + variance, fresh=fresh)
    return posterior(own, known, unit), structure


def fit_structure(own: Likelihood, unit: float, relations: Relations) -> Structure:
    providers = len(own.offset)
    periods = [*relations.earlier, EarlierEvidence(own, np.arange(providers), unit, 0.0)]
    readers = [LevelReader.of(period.likelihood, abs(period.unit)) for period in periods]
    level, precision = _readings(periods, readers, np.zeros((providers, len(periods))), None)
    model = RelatedLevels(
        level,
        precision,
        np.array([period.distance for period in periods]),
        sparse.csr_array(sparse.hstack([sparse.csr_array((providers, 0)), *relations.shares])),
        np.repeat(np.arange(len(relations.shares)), [each.shape[1] for each in relations.shares]).astype(int),
        np.zeros(providers),
    )
    peak, root = mode(model.density, *model.first_guess())
    # Each likelihood is read again where its level now seems to lie.
    mean, variance = model.predictions(model.fit(peak))
    left = 1 / (1 / variance + precision)
    level, precision = _readings(periods, readers, left * (mean / variance + precision * level), left)
    model = replace(model, level=level, precision=precision)
    model = model.allowing_for_outliers(model.fit(peak))
    size = 2 ** int(np.clip(np.log2(WORK / (level.size + len(model.tier) ** 2 / 10)), 5, 7))
    return Structure(model, *sample(model.density, *mode(model.density, peak, root), size), unit)


def _readings(
    periods: list[EarlierEvidence], readers: list[LevelReader], mean: np.ndarray, variance: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """(providers, periods) levels and precisions: about this posterior or, with no variance, each peak."""
    level, precision = np.zeros(mean.shape), np.zeros(mean.shape)
    for t, (period, reader) in enumerate(zip(periods, readers, strict=True)):
        present, sign = period.places >= 0, np.sign(period.unit)
        places = period.places[present]
        if variance is None:
            reading = reader.near_peak()
        else:
            centre, spread = np.zeros((2, len(reader.peak)))
            centre[places], spread[places] = sign * mean[present, t], variance[present, t]
            reading = reader.around(centre, spread)
        level[present, t], precision[present, t] = sign * reading.level[places], reading.precision[places]
    return level, precision.clip(min=NOTHING)
