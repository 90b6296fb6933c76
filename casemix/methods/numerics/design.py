"""Design matrices, which may be rank-deficient."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Basis:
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


def orthonormal(x: np.ndarray) -> Basis:
    scaling = standardizer(x)
    scaled = (x - x.mean(axis=0)) * np.diag(scaling)[1:]
    root = split_directions(scaled.T @ scaled, len(x))[0] * np.sqrt(len(x))
    return Basis(with_intercept(scaled @ root), np.column_stack([scaling[:, 0], scaling[:, 1:] @ root]))


def covariance_root(information: np.ndarray) -> np.ndarray:
    """R with RRᵀ the inverse of a positive definite matrix, or of each in a stack."""
    return np.linalg.inv(np.linalg.cholesky(information)).swapaxes(-1, -2)
