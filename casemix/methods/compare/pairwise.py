"""Comparisons of one provider with another, and the confidence sets for ranks that they give.

A provider's rank is at least one more than the number surely below it (Mogstad, Romano, Shaikh and
Wilhelm 2024). Two providers' reaches add in quadrature, as in Newcombe's interval for a difference.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from casemix.methods.compare.evidence import Evidence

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
