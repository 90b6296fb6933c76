"""Design matrices, which may be rank-deficient, and the Newton steps that fit models on them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.core import Groups


@dataclass(frozen=True)
class Orthonormal:
    """Uncorrelated columns of mean square 1 that span an intercept and x.

    columns  (patients, rank), the first constant
    back     (1 + x's columns, rank) coefficients on (1, x) = back @ coefficients on `columns`
    """

    columns: np.ndarray
    back: np.ndarray


def with_intercept(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x])


def standardizer(x: np.ndarray) -> np.ndarray:
    """The matrix that centres and scales (1, x), keeping the intercept. Constant columns become zero."""
    varies = x.max(axis=0) > x.min(axis=0)
    inverse = np.divide(1, x.std(axis=0), out=np.zeros(x.shape[1]), where=varies)
    matrix = np.diag(np.concatenate([[1.0], inverse]))
    matrix[0, 1:] = -x.mean(axis=0) * inverse
    return matrix


def split_directions(gram: np.ndarray, patients: int) -> tuple[np.ndarray, np.ndarray]:
    """A root R of the pseudo-inverse RRᵀ, and the null space.

    Columns must have about unit variance, so that the cut-off can be absolute.
    """
    values, vectors = np.linalg.eigh(gram)
    keep = values > 1e-10 * patients
    return vectors[:, keep] / np.sqrt(values[keep]), vectors[:, ~keep]


def orthonormal(x: np.ndarray) -> Orthonormal:
    scaling = standardizer(x)
    scaled = (x - x.mean(axis=0)) * np.diag(scaling)[1:]
    root = split_directions(scaled.T @ scaled, len(x))[0] * np.sqrt(len(x))
    return Orthonormal(with_intercept(scaled @ root), np.column_stack([scaling[:, 0], scaling[:, 1:] @ root]))


def covariance_root(information: np.ndarray) -> np.ndarray:
    """R with RRᵀ the inverse of a positive definite matrix, or of each in a stack."""
    return np.linalg.inv(np.linalg.cholesky(information)).swapaxes(-1, -2)


MAX_STEPS = 100


def descend(
    loss: Callable[[np.ndarray], float],
    newton: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    at: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """Newton's method with step halving. `newton` gives the step and the downhill gradient."""
    value = loss(at)
    for _ in range(MAX_STEPS):
        step, gradient = newton(at)
        if step @ gradient < 1e-9:
            return at + step, True
        for _ in range(40):
            trial = loss(at + step)
            if trial <= value + 1e-12 * abs(value):
                break
            step = step / 2
        at, value = at + step, trial
    return at, False


# Keeps the Newton system definite when a kind of patient has no events, and moves no finite estimate.
RIDGE = 1e-9


@dataclass(frozen=True)
class Within:
    """Uncorrelated columns that span the variation of x within the providers that have events.

    back     (x's columns, rank) slopes on x = back @ slopes on `columns`
    unknown  (x's columns, directions) what none of those providers varies in
    """

    columns: np.ndarray
    back: np.ndarray
    unknown: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, groups: Groups, events: np.ndarray) -> Self:
        within = groups.centred(x) * groups.spread(groups.sums(events) > 0)[:, None]
        root, unknown = split_directions(within.T @ within, len(x))
        back = root * np.sqrt(len(x))
        return cls(within @ back, back, unknown)


@dataclass(frozen=True)
class Absorbed:
    """The information matrix of levels and slopes. The levels' block is diagonal, so it is never formed."""

    information: np.ndarray
    centres: np.ndarray
    reduced: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, curvature: np.ndarray, groups: Groups) -> Self:
        information, weighted = groups.sums(curvature) + RIDGE, curvature[:, None] * columns
        centres = groups.sums(weighted) / information[:, None]
        reduced = weighted.T @ columns - (centres.T * information) @ centres
        return cls(information, centres, reduced + RIDGE * np.eye(len(reduced)))

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Vectors hold the levels, then the slopes."""
        levels, slopes = np.split(gradient, [len(self.information)])
        step = np.linalg.solve(self.reduced, slopes - levels @ self.centres)
        return np.concatenate([levels / self.information - self.centres @ step, step])


def relative_risks(score: np.ndarray) -> np.ndarray:
    """Finite even after a wild step, so that the step can be halved."""
    return np.exp(np.minimum(score, 200))
