"""The Gaussian algebra of a mixed model, on sums by provider. A logistic model uses it once linearised.

As in Bates et al. (2015), provider j's effects are factor @ u with u standard normal, in units of the
residual standard deviation. `factor` is lower triangular and free in sign, so a variance of zero is an
ordinary point. x is the fixed design and z the random one.
"""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core import Groups
from casemix.methods.numerics.design import covariance_root


@dataclass(frozen=True)
class Conditional:
    """Everything given the factor, in units of the residual variance.

    information  (fixed, fixed) of the coefficients, with provider effects integrated out
    root         (providers, q, q) root @ root.T is the covariance of a provider's effects given coefficients
    pull         (providers, q, fixed) how far the modes fall for a unit rise in each coefficient
    """

    coefficients: np.ndarray
    information: np.ndarray
    modes: np.ndarray
    root: np.ndarray
    pull: np.ndarray
    squares: float
    log_determinant: float


@dataclass(frozen=True)
class Sums:
    """Weighted cross-products; those with z have a first axis of providers.

    `freedom` divides the residual sum of squares, and is None where the residual variance is known to be 1.
    """

    xx: np.ndarray
    xy: np.ndarray
    yy: float
    zz: np.ndarray
    zx: np.ndarray
    zy: np.ndarray
    freedom: int | None = None
    restricted: bool = False

    def given(self, factor: np.ndarray) -> Conditional:
        inner = covariance_root(np.eye(len(factor)) + factor.T @ self.zz @ factor)
        root = factor @ inner
        half = root.swapaxes(1, 2) @ self.zx
        half_y = np.einsum("jab,ja->jb", root, self.zy)
        flat = half.reshape(-1, len(self.xy))
        # The subtraction can round below zero when providers differ far more than their patients do.
        information = self.xx - flat.T @ flat + 1e-13 * np.diag(np.diag(self.xx))
        score = self.xy - half_y.ravel() @ flat
        coefficients = np.linalg.solve(information, score)
        return Conditional(
            coefficients,
            information,
            np.einsum("jab,jb->ja", root, half_y - half @ coefficients),
            root,
            root @ half,
            float(self.yy - (half_y**2).sum() - score @ coefficients),
            float(-2 * np.log(np.einsum("jaa->ja", inner)).sum()),
        )

    def variance(self, given: Conditional) -> float:
        return 1.0 if self.freedom is None else max(given.squares, 1e-13 * self.yy, 1e-100) / self.freedom

    def deviance(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        """−2 log-likelihood with the rest profiled out, and its gradient in the factor's entries."""
        factor = unpack(entries)
        given = self.given(factor)
        variance = self.variance(given)
        fit = given.squares if self.freedom is None else self.freedom * (1 + np.log(2 * np.pi * variance))
        value = given.log_determinant + fit
        residual = self.zy - self.zx @ given.coefficients - np.einsum("jab,jb->ja", self.zz, given.modes)
        half = self.zz @ given.root
        slope = (self.zz - half @ half.swapaxes(1, 2)).sum(axis=0) - residual.T @ residual / variance
        if self.restricted:
            value += np.linalg.slogdet(given.information)[1]
            left = (self.zx - self.zz @ given.pull) @ covariance_root(given.information)
            slope -= np.einsum("jak,jbk->ab", left, left)
        return float(value), pack(2 * slope @ factor)

    def spread(self, entries: np.ndarray) -> np.ndarray:
        """A root of the covariance of the factor's entries.

        Near a variance of zero the curvature can vanish, so each axis is measured by how far one must go
        for the deviance to rise by 4, which is two standard deviations.
        """
        value = self.deviance(entries)[0]
        steps = 1e-4 * np.eye(len(entries))
        hessian = np.array([self.deviance(entries + s)[1] - self.deviance(entries - s)[1] for s in steps])
        axes = np.linalg.eigh(hessian + hessian.T)[1]
        for axis in axes.T:
            low, high = np.log(1e-4), np.log(10 + 10 * np.abs(entries).max())
            for _ in range(9):
                step = np.exp(middle := (low + high) / 2) * axis
                rise = (self.deviance(entries + step)[0] + self.deviance(entries - step)[0]) / 2 - value
                low, high = (middle, high) if rise < 4 else (low, middle)
            axis *= np.exp((low + high) / 2) / 2
        return axes


def by_provider(z: np.ndarray, other: np.ndarray, groups: Groups) -> np.ndarray:
    """(providers, z's columns, other's columns) cross-products."""
    return np.stack([groups.sums(column[:, None] * other) for column in z.T], axis=1)


def pack(factor: np.ndarray) -> np.ndarray:
    return factor[np.tril_indices(len(factor))]


def unpack(entries: np.ndarray) -> np.ndarray:
    size = int(np.sqrt(2 * len(entries)))
    factor = np.zeros((size, size))
    factor[np.tril_indices(size)] = entries
    return factor
