"""The form that both regressions share: a level for each provider and group, and common slopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class CellModel:
    """link E(y) = levels[group, provider] + x @ slopes. `residual` is None for a logistic model."""

    levels: np.ndarray
    slopes: np.ndarray
    residual: float | None

    @cached_property
    def _odds_against(self) -> np.ndarray:
        return _bounded_exp(-self.levels)

    def means(self, x: np.ndarray) -> np.ndarray:
        """(patients, groups, providers)."""
        risk = (x @ self.slopes)[:, None, None]
        if self.residual is not None:
            return risk + self.levels
        # The logistic function, with no exponential for each prediction.
        odds = _bounded_exp(risk)
        denominators = odds + self._odds_against
        return np.divide(odds, denominators, out=denominators)


@dataclass(frozen=True)
class Noise:
    """The error of a fit, as a linear map of independent errors of variance 1.

    own     (providers, groups, groups) moves one provider's levels
    levels  (directions, groups, providers) with
    slopes  (directions, columns) the directions in which all providers move together
    lone    (groups, providers) a standard deviation on the outcome's scale, for cells fitted exactly
    """

    own: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    lone: np.ndarray

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Changes in the levels and in the slopes."""
        shared = rng.standard_normal(len(self.slopes))
        own = np.einsum("azk,ak->za", self.own, rng.standard_normal(self.own.shape[:2]))
        return own + np.tensordot(shared, self.levels, 1), shared @ self.slopes

    def errors(self, model: CellModel, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """Errors of `model.means(x)` to first order, drawn afresh for each patient.

        Signs are used rather than normal deviates because their squares do not vary (Hutchinson's estimator).
        """
        own, shared = _signs(rng, (*self.own.shape[:2], len(x))), _signs(rng, (len(x), len(self.slopes)))
        errors = np.tensordot(shared, self.levels, 1) + (self.own @ own).T
        errors += np.einsum("ik,ik->i", shared @ self.slopes, x)[:, None, None]
        if model.residual is None:
            means = model.means(x)
            errors *= means * (1 - means)
        return errors + own.T * self.lone if self.lone.any() else errors


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of a matrix or a stack. Unlike other roots it is unique, even when singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return 2.0 * rng.integers(2, size=shape, dtype=bool) - 1


def _bounded_exp(values: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(values, -600, 600))
