"""Covariance between providers, never formed as a providers × providers matrix."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.core import Fit
from casemix.methods.core.parallel import repeat

REPLICATES = 400


@dataclass(frozen=True)
class Covariance:
    """diag(own) + left @ right.T, where `left` and `right` are (providers, few)."""

    own: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def with_variances(cls, variances: np.ndarray, left: np.ndarray, right: np.ndarray) -> Self:
        return cls(variances - (left * right).sum(axis=1), left, right)

    @property
    def variances(self) -> np.ndarray:
        return self.own + (self.left * self.right).sum(axis=1)

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.own * vector + self.left @ (self.right.T @ vector)

    def about_mean(self, shares: np.ndarray) -> np.ndarray:
        """The variance of each provider's difference from the mean weighted by `shares`."""
        with_mean = self.times(shares)
        return np.maximum(self.variances - 2 * with_mean + shares @ with_mean, 0)


def through_slopes(gaps: np.ndarray, shared: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`left` and `right` for means less gaps @ b, where Var(b) is `slopes` and Cov(means, b) is `shared`."""
    return np.hstack([gaps @ slopes - shared, -gaps]), np.hstack([gaps, shared])


def covariance_of(fit: Fit, kept: np.ndarray, seed: int) -> Covariance:
    """Of the estimates in `kept`. Providers covary because they share an outcome model's slopes.

    Exact for estimators that are linear in the outcome; for others the correlations come from joint draws.
    """
    se = fit.se[kept]
    linear = fit.linear
    if linear is not None:
        gaps, shared = linear.gaps[kept], linear.sums(linear.w[:, None] * linear.solver.T)[kept]
        left, right = through_slopes(gaps, shared, linear.solver @ linear.solver.T)
        unit = linear.variances()[kept]
    else:
        draws = np.array(repeat(fit.redraw, REPLICATES, seed))[:, kept].T
        draws = np.where(np.isfinite(draws), draws, fit.estimate[kept, None])
        left = right = draws - draws.mean(axis=1, keepdims=True)
        unit = (left**2).sum(axis=1)
    scale = np.divide(se, np.sqrt(unit), out=np.zeros_like(se), where=unit > 0)[:, None]
    return Covariance.with_variances(se**2, left * scale, right * scale)
