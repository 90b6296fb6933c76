"""A mixed model's Gaussian algebra, and Laplace's approximation where it is not Gaussian.

As in Bates et al. (2015), provider j's effects are factor @ u with u standard normal, in units of the
residual standard deviation. `factor` is lower triangular and free in sign, so a variance of zero is an
ordinary point. x is the fixed design and z the random one.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit

from casemix.methods.core import Groups
from casemix.methods.numerics.design import covariance_root
from casemix.methods.numerics.logistic import curvatures, losses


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
                middle = (low + high) / 2
                step = np.exp(middle) * axis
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


class Observations(Protocol):
    """Outcomes, with their likelihood at each patient's score."""

    def losses(self, score: np.ndarray) -> np.ndarray: ...

    def derivatives(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minus the first derivative of the loss, the second, and the third."""

    def floored(self, score: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The second derivative, kept from zero for patients who are fitted exactly."""


@dataclass(frozen=True)
class Trials:
    """Outcomes of 0 and 1, on the log-odds scale."""

    y: np.ndarray

    def losses(self, score: np.ndarray) -> np.ndarray:
        return losses(score, self.y)

    def derivatives(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        p = expit(score)
        curvature = p * (1 - p)
        return self.y - p, curvature, curvature * (1 - 2 * p)

    def floored(self, score: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return curvatures(score, columns)


class Laplace:
    """Parameters are the coefficients, then the factor's entries. Modes are kept as a warm start."""

    def __init__(self, columns: np.ndarray, z: np.ndarray, y: Observations, groups: Groups) -> None:
        self.columns, self.z, self.y, self.groups = columns, z, y, groups
        self.size = columns.shape[1]
        self.products = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        self.u = np.zeros((len(groups), z.shape[1]))

    def deviance(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        factor = unpack(parameters[self.size :])
        score, loss = self._modes(parameters)
        residual, curvature, third = self.y.derivatives(score)
        zz = self._zz(curvature)
        precision = np.eye(len(factor)) + factor.T @ zz @ factor
        half = factor @ np.linalg.inv(precision)
        covariances = self.groups.spread((half @ factor.T).reshape(len(zz), -1))
        # The determinant moves with each patient's score, directly and through the modes.
        direct = third / 2 * np.einsum("nk,nk->n", self.products, covariances)
        through = np.einsum("jab,ja->jb", half, self._sums(direct))
        total = direct - curvature * self._scores(through @ factor.T) - residual
        slope = self._sums(total).T @ self.u + self._sums(residual).T @ through + (zz @ half).sum(axis=0)
        value = 2 * loss + np.linalg.slogdet(precision)[1].sum()
        return float(value), 2 * np.concatenate([total @ self.columns, pack(slope)])

    def linearised(self, parameters: np.ndarray) -> Sums:
        """The Gaussian model for changes in the coefficients whose solution is no change, and these modes."""
        score, _ = self._modes(parameters)
        modes = self.u @ unpack(parameters[self.size :]).T
        curvature = self.y.floored(score, self.columns)
        zz, zx = self._zz(curvature), by_provider(self.z * curvature[:, None], self.columns, self.groups)
        zy = np.einsum("jab,jb->ja", zz, modes) + self._sums(self.y.derivatives(score)[0])
        xx = (self.columns.T * curvature) @ self.columns
        return Sums(xx, np.einsum("jak,ja->k", zx, modes), 0.0, zz, zx, zy)

    def _modes(self, parameters: np.ndarray) -> tuple[np.ndarray, float]:
        """Newton for all providers at once, each halving its own step. Gives scores and penalised loss."""
        offset, factor = self.columns @ parameters[: self.size], unpack(parameters[self.size :])

        def evaluate(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            score = offset + self._scores(u @ factor.T)
            return score, self.groups.sums(self.y.losses(score)) + (u * u).sum(axis=1) / 2

        score, loss = evaluate(self.u)
        for _ in range(100):
            residual, curvature, _ = self.y.derivatives(score)
            gradient = self._sums(residual) @ factor - self.u
            precision = np.eye(len(factor)) + factor.T @ self._zz(curvature) @ factor
            step = np.linalg.solve(precision, gradient[:, :, None])[:, :, 0]
            for _ in range(40):
                score, trial = evaluate(self.u + step)
                worse = trial > loss + 1e-9
                if not worse.any():
                    break
                step[worse] /= 2
            self.u, loss = self.u + step, trial
            if np.abs(step).max() < 1e-6:
                break
        return score, float(loss.sum())

    def _scores(self, effects: np.ndarray) -> np.ndarray:
        return np.einsum("na,na->n", self.z, self.groups.spread(effects))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return self.groups.sums(self.z * values[:, None])

    def _zz(self, curvature: np.ndarray) -> np.ndarray:
        size = self.z.shape[1]
        return self.groups.sums(self.products * curvature[:, None]).reshape(-1, size, size)
