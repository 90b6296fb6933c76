"""Comparisons of one provider's estimate with another's, and the confidence sets for ranks.

An estimate and its standard error mislead when events are rare, when few patients carry the weight, and
when a model bridges a gap in case mix. So each provider is also read a second way, as the excess of its own
weighted patients' outcomes over their expected ones. A difference counts only if both readings show it.

A provider's rank is at least one more than the number surely below it (Mogstad, Romano, Shaikh and
Wilhelm 2024). Two providers' reaches add in quadrature, as in Newcombe's interval for a difference.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri, rel_entr, stdtrit

from casemix.methods.compare.covariance import Covariance, covariance_of
from casemix.methods.core import Cohort, Fit, Groups, Link, Outcome, Target, Weights
from casemix.methods.core.fit import RELAXED
from casemix.methods.model.risk import RiskModel


def _heaviest(w: np.ndarray, groups: Groups) -> np.ndarray:
    return groups.ranges(np.abs(w))[1]


@dataclass(frozen=True)
class Events:
    """The noise in a count of events. Arrays are (providers,).

    rate      its weighted rate, a patient with a negative weight counting as the opposite outcome
    scale     the sum of its absolute weights
    trials    (2, providers) the binomial size that stands for its weights, looking down and up
    """

    rate: np.ndarray
    scale: np.ndarray
    trials: np.ndarray

    @classmethod
    def of(cls, w: np.ndarray, y: np.ndarray, expected: np.ndarray, groups: Groups) -> Self:
        scale = groups.sums(np.abs(w))
        share = np.abs(w) / groups.spread(scale)
        y, p = np.where(w < 0, 1 - y, y), np.where(w < 0, 1 - expected, expected)
        squares, mean = groups.sums(share**2), groups.sums(share * p)
        unexplained = np.minimum(groups.sums(share**2 * p * (1 - p)) / (squares * mean * (1 - mean)), 1)
        # Events that fell on heavy weights are fewer than the effective sample size suggests.
        steps = [groups.sums(share**2 * side) / (groups.sums(share * side) + 1e-300) for side in (y, 1 - y)]
        trials = 1 / (np.maximum(steps, squares) * unexplained)
        return cls(groups.sums(share * y).clip(0, 1), scale, trials)

    def reach(self, rows: np.ndarray, critical: np.ndarray | float) -> np.ndarray:
        """(2, rows) how far below and above the likelihood-ratio interval extends."""
        rate, limit = self.rate[rows], critical**2 / (2 * self.trials[:, rows])
        near, far = np.array([rate, rate]), np.array([[0.0], [1.0]])
        for _ in range(30):
            middle = (near + far) / 2
            inside = rel_entr(rate, middle) + rel_entr(1 - rate, 1 - middle) <= limit
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        return np.abs(far - rate) * self.scale[rows]


@dataclass(frozen=True)
class SkewedResiduals:
    """The noise in a measurement. Arrays are (providers,), but for `pool`.

    se        of its weighted mean, by the pooled variance or its own, whichever is larger
    heaviest  its largest weight
    rest      the part of `se` that its other patients make
    pool      (patients,) all residuals about their own provider's mean, sorted
    """

    se: np.ndarray
    heaviest: np.ndarray
    rest: np.ndarray
    pool: np.ndarray

    @classmethod
    def of(cls, w: np.ndarray, residual: np.ndarray, groups: Groups) -> Self:
        sizes, heaviest = groups.sizes, _heaviest(w, groups)
        excess, squares, n = (groups.sums(w * residual), groups.sums(w**2), groups.spread(sizes))
        within = (residual - groups.spread(groups.sums(residual)) / n) * np.sqrt(n / (n - 1).clip(min=1))
        pool = np.sort(within[n > 1]) if (n > 1).any() else np.sort(residual)
        # With one heavy patient a provider's own variance is unknown, and the pool's tail takes over.
        own = groups.sums(w**2 * (residual - groups.spread(excess)) ** 2) / (1 - squares).clip(min=0.5)
        influence = w**2 * groups.spread(sizes / squares) * (n > 1)
        pooled = influence @ within**2 / influence.sum() if influence.any() else pool.var()
        se = np.sqrt(np.maximum(pooled * squares, own)) + 1e-300
        return cls(se, heaviest, se * np.sqrt((1 - heaviest**2 / squares).clip(min=0)), pool)

    def reach(self, rows: np.ndarray, critical: np.ndarray | float) -> np.ndarray:
        """(2, rows) the normal reach, or that of one extreme patient at the heaviest weight."""
        beyond = (ndtr(-critical) * np.ones(len(rows)) * len(self.pool)).astype(int)
        extreme = np.array([self.pool[-1 - beyond].clip(min=0), self.pool[beyond].clip(max=0)])
        jump = np.hypot(critical * self.rest[rows], self.heaviest[rows] * extreme)
        return np.maximum(critical * self.se[rows], jump)


# Where a provider has no patients like the target's, its slopes are taken to differ from the common ones
# with a standard deviation of this share of them.
SLOPE_DOUBT = 0.5


@dataclass(frozen=True)
class WeightedRows(Groups):
    """Those of the providers that are compared. `rows` are their places in the cohort."""

    rows: np.ndarray
    w: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """Arrays have a value for each provider that `kept` marks: those with an estimate and a standard error.

    shares   of patients, which weight the average
    excess   weighted observed less expected; it averages to 0
    doubt    a standard error for extrapolation, which the method's own does not hold
    freedom  degrees of freedom of the outcome's variance; infinite where it follows from the mean
    borrowed the estimates come from a model of all providers, so the weights say little of their errors
    """

    kept: np.ndarray
    estimate: np.ndarray
    covariance: Covariance
    shares: np.ndarray
    excess: np.ndarray
    doubt: np.ndarray
    noise: Events | SkewedResiduals
    freedom: float
    patients: WeightedRows
    borrowed: bool

    @property
    def average(self) -> float:
        return float(self.shares @ self.estimate)

    @property
    def readings(self) -> np.ndarray:
        """(2, providers) the lower and the higher of the two readings."""
        return np.sort([self.estimate, self.average + self.excess], axis=0)

    def critical(self, deviate: np.ndarray | float) -> np.ndarray:
        """Student's critical value with the same tail as a normal one."""
        return np.asarray(deviate) if np.isinf(self.freedom) else -stdtrit(self.freedom, ndtr(-deviate))

    def reach(self, rows: np.ndarray, critical: np.ndarray) -> np.ndarray:
        """(2, rows) how far below and above its reading each true value may lie."""
        normal = critical * np.sqrt(self.covariance.variances[rows].clip(min=0))
        return np.hypot(np.maximum(normal, self.noise.reach(rows, critical)), critical * self.doubt[rows])


def gather(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, fit: Fit, risk: RiskModel, seed: int
) -> Evidence | None:
    """None if no provider has both an estimate and a standard error."""
    kept = np.isfinite(fit.estimate) & np.isfinite(fit.se)
    if not kept.any():
        return None
    everyone = np.where(np.isnan(weights.values), cohort.equal_weights, weights.values)
    rows, groups = np.flatnonzero(cohort.spread(kept)), cohort.select(kept)
    shares = groups.sizes / len(rows)
    w, y = np.nan_to_num(outcome.shares(cohort, everyone))[rows], outcome.y[rows]
    expected = _recalibrated(risk.result(risk.score[rows]), y, w * groups.spread(shares), outcome.family.link)
    patients = WeightedRows(groups.starts, rows, w, y - expected)
    noise: Events | SkewedResiduals
    if outcome.family.known_variance and not outcome.censored:
        freedom, noise = np.inf, Events.of(w, y, expected, groups)
    else:
        freedom = max(1.0, len(rows) - len(groups) - risk.root.shape[1])
        noise = SkewedResiduals.of(w, patients.residual, groups)
    # The slopes on the scale of the result, for the average patient.
    slopes = (
        risk.slopes[: len(target.means)]
        * np.mean(risk.result(risk.score + 0.01) - risk.result(risk.score))
        / 0.01
    )
    doubt = SLOPE_DOUBT * np.abs(_bridged(cohort, target, everyone, fit) @ slopes)[kept]
    excess = patients.sums(w * patients.residual)
    covariance = covariance_of(fit, kept, seed)
    return Evidence(
        kept, fit.estimate[kept], covariance, shares, excess, doubt, noise, freedom, patients, fit.borrowed
    )


def _recalibrated(expected: np.ndarray, y: np.ndarray, w: np.ndarray, link: Link) -> np.ndarray:
    """Shifted to be right on average for the weighted patients, who may be a corner of the cohort."""
    if link.linear:
        return expected + w @ (y - expected)
    if link is Link.LOG:
        return expected * max(w @ y, 0) / (w @ expected)
    # The bounds keep the shift finite when the weighted patients have no events.
    odds, goal = logit(expected.clip(1e-12, 1 - 1e-12)), np.clip(w @ y, 0.5 / len(y), 1 - 0.5 / len(y))
    for _ in range(20):
        expected = expit(odds).clip(1e-12, 1 - 1e-12)
        step = (goal - w @ expected) / (np.abs(w) @ (expected * (1 - expected)))
        if abs(step) < 1e-10:
            break
        odds = odds + np.clip(step, -1, 1)
    return expected


def _bridged(cohort: Cohort, target: Target, w: np.ndarray, fit: Fit) -> np.ndarray:
    """(providers, columns) the gap left by the weights, on columns where the target is out of reach."""
    beyond = (cohort.out_of_reach(target.means) > 1e-9) | (fit.status == RELAXED)[:, None]
    return (cohort.weighted_case_mix(w) - target.means) * beyond


BLOCK = 128
# The shares of the others that a marginal set may misplace, and then allows for, to gain power.
MISPLACED = (0.0, 0.03, 0.12)
# Beyond this the normal tail underflows.
LARGEST_DEVIATE = 37.0


def rank_sets(evidence: Evidence, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Marginal and simultaneous sets, each (2, providers), where rank 1 is the lowest value."""
    total = len(evidence.estimate)
    if total == 1:
        return np.ones((2, 1), int), np.ones((2, 1), int)
    # Simes' inequality: at each of these levels, at most `allowed` of a provider's comparisons are false.
    allowed = np.unique((np.array(MISPLACED) * (total - 1)).astype(int))
    deviates = -ndtri((1 - confidence) / 2 * (allowed + 1) / (total - 1))
    counts = _separated(evidence, [range_deviate(total, confidence), *deviates])
    marginal = np.maximum((counts[1:] - allowed[:, None, None]).max(axis=0), counts[0])
    return np.array([1 + marginal[0], total - marginal[1]]), np.array(
        [1 + counts[0, 0], total - counts[0, 1]]
    )


def range_deviate(providers: int, confidence: float) -> float:
    """Tukey's critical value for all pairs, which Hayter (1984) showed to hold for unequal variances."""
    z = np.linspace(-9, 9, 1801)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * (z[1] - z[0])

    def short(width: float) -> float:
        return providers * density @ (ndtr(z + width) - ndtr(z)) ** (providers - 1) - confidence

    return brentq(short, 0, 30) / np.sqrt(2)


def _separated(evidence: Evidence, deviates: list[float]) -> np.ndarray:
    """(levels, 2, providers) how many are surely below each provider, and how many surely above."""
    (low, high), covariance = evidence.readings, evidence.covariance
    everyone, counts = np.argsort(high), np.zeros((len(deviates), 2, len(low)), int)
    low, high, left, right = (each[everyone] for each in (low, high, covariance.left, covariance.right))
    criticals = [evidence.critical(deviate) for deviate in deviates]
    # Divided by the critical value, so that one covariance serves every level.
    reaches = [(evidence.reach(everyone, critical) / critical) ** 2 for critical in criticals]
    for first in range(0, len(low), BLOCK):
        rows, lower = slice(first, first + BLOCK), slice(0, first + BLOCK)
        gaps = (low[rows, None] - high[lower]).clip(min=0) ** 2
        shared = 2 * left[rows] @ right[lower].T
        for level, (critical, (down, up)) in enumerate(zip(criticals, reaches, strict=True)):
            apart = gaps > critical**2 * np.abs(down[rows, None] + up[lower] - shared)
            counts[level, 0, everyone[rows]] += apart.sum(axis=1)
            counts[level, 1, everyone[lower]] += apart.sum(axis=0)
    return counts


def contrast(evidence: Evidence, first: np.ndarray, second: np.ndarray, confidence: float) -> np.ndarray:
    """(5, pairs) first less second: the difference, its standard error, interval and p-value."""
    (low, high), covariance = evidence.readings, evidence.covariance
    shared = (covariance.left[first] * covariance.right[second]).sum(axis=1)
    se = np.sqrt((covariance.variances[first] + covariance.variances[second] - 2 * shared).clip(min=0))

    def interval(deviate: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        critical = evidence.critical(deviate)
        squares = evidence.reach(first, critical) ** 2 + evidence.reach(second, critical)[::-1] ** 2
        down, up = np.sqrt(np.abs(squares - 2 * critical**2 * shared))
        return low[first] - high[second] - down, high[first] - low[second] + up

    # The p-value is the level at which the interval first touches zero.
    apart, touching = np.zeros(len(first)), np.full(len(first), LARGEST_DEVIATE)
    for _ in range(26):
        middle = (apart + touching) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper = interval(middle)
        clear = (lower > 0) | (upper < 0)
        apart, touching = np.where(clear, middle, apart), np.where(clear, touching, middle)
    difference = evidence.estimate[first] - evidence.estimate[second]
    return np.array([difference, se, *interval(-ndtri((1 - confidence) / 2)), 2 * ndtr(-apart)])
