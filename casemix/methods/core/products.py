"""Sums of products over patients that make no copy of the patients' columns."""

import numpy as np
from scipy import sparse

# So many rows stay in the processor's cache.
ROWS_AT_ONCE = 1024


def weighted_gram(x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """Σ weight·xxᵀ over the rows of x."""
    factors, gram = np.broadcast_to(weights, len(x)), np.zeros((x.shape[1], x.shape[1]))
    for first in range(0, len(x), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        gram += x[rows].T @ (x[rows] * factors[rows, None])
    return gram


def weighted_sums(starts: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(groups, columns) Σ weight·x over each group's rows."""
    shape = (len(starts) - 1, len(x))
    return sparse.csr_array((weights, np.arange(len(x)), starts), shape) @ x
