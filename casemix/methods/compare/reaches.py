"""How far a provider's weighted mean can stray by chance, where the normal law would understate it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, rel_entr

from casemix.methods.core import Groups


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
class Residuals:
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
