"""Laplace's approximation to a generalised mixed model's likelihood, with its exact gradient."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit

from casemix.methods.core import Groups
from casemix.methods.numerics.logistic import curvatures, losses
from casemix.methods.numerics.random_effects import Sums, by_provider, pack, unpack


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
        return self.y - p, (curvature := p * (1 - p)), curvature * (1 - 2 * p)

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
                if not (worse := trial > loss + 1e-9).any():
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
