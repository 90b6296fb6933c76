"""Compiled linear algebra for a few dozen unknowns, where calling LAPACK costs more than the work."""

import numpy as np
from numba import njit

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning: checks rely on it.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
entry = njit(cache=True, nogil=True, **_OPTIONS)
# Kernels are called only from compiled code; leaving out their Python wrappers shortens the first run.
kernel = njit(no_cpython_wrapper=True, **_OPTIONS)


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def combine(rows: np.ndarray, coefficients: np.ndarray, out: np.ndarray) -> None:
    """out = coefficients @ rows."""
    for i in range(out.size):
        out[i] = 0.0
    for k in range(rows.shape[0]):
        coefficient = coefficients[k]
        if coefficient != 0.0:
            for i in range(out.size):
                out[i] += coefficient * rows[k, i]


@kernel
def add_gram(rows: np.ndarray, signed: np.ndarray, width: int, gram: np.ndarray) -> None:
    """Add signed[:, :width] @ rows[:, :width].T to the symmetric `gram`."""
    size = rows.shape[0]
    for k in range(size):
        # Four sums share each load of row k. The last block repeats a row rather than run past the end.
        for a in range(0, k + 1, 4):
            b, c, d = min(a + 1, k), min(a + 2, k), min(a + 3, k)
            sum_a = sum_b = sum_c = sum_d = 0.0
            for i in range(width):
                value = signed[k, i]
                sum_a += value * rows[a, i]
                sum_b += value * rows[b, i]
                sum_c += value * rows[c, i]
                sum_d += value * rows[d, i]
            # Read before writing, so that a repeated row is not added twice.
            sums = (gram[k, a] + sum_a, gram[k, b] + sum_b, gram[k, c] + sum_c, gram[k, d] + sum_d)
            gram[k, a], gram[k, b], gram[k, c], gram[k, d] = sums
        for a in range(k):
            gram[a, k] = gram[k, a]


@kernel
def solve_positive(matrix: np.ndarray, vector: np.ndarray, size: int) -> bool:
    """Solve the leading `size` equations in place, from the upper triangle; False unless definite."""
    for k in range(size):
        if not matrix[k, k] > 0.0:
            return False
        inverse = 1.0 / matrix[k, k]
        for row in range(k + 1, size):
            factor = matrix[k, row] * inverse
            vector[row] -= factor * vector[k]
            # Unsigned indices spare the wrap-around test that would stop vectorisation.
            for column in range(np.uint64(row), np.uint64(size)):
                matrix[row, column] -= factor * matrix[k, column]
    for k in range(size - 1, -1, -1):
        total = vector[k]
        for column in range(np.uint64(k + 1), np.uint64(size)):
            total -= matrix[k, column] * vector[column]
        vector[k] = total / matrix[k, k]
    return True
