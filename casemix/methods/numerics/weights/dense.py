"""Compiled linear algebra for a few dozen unknowns, where calling LAPACK costs more than the work.

Arrays may be larger than the problem, whose size is passed beside them.
"""

import numpy as np

from casemix.methods.numerics.weights.compiler import kernel


@kernel
def combine(rows: np.ndarray, size: int, n: int, coefficients: np.ndarray, out: np.ndarray) -> None:
    """out = coefficients @ rows."""
    for i in range(n):
        out[i] = 0.0
    for k in range(size):
        coefficient = coefficients[k]
        if coefficient != 0.0:
            for i in range(n):
                out[i] += coefficient * rows[k, i]


@kernel
def project(rows: np.ndarray, size: int, n: int, vector: np.ndarray, out: np.ndarray) -> None:
    """out = rows @ vector."""
    for k in range(size):
        total = 0.0
        for i in range(n):
            total += rows[k, i] * vector[i]
        out[k] = total


@kernel
def add_gram(rows: np.ndarray, size: int, n: int, scale: np.ndarray, gram: np.ndarray) -> None:
    """Add (rows * scale) @ rows.T to the symmetric `gram`."""
    for k in range(size):
        # Four sums share each load of row k. The last block repeats a row rather than run past the end.
        for block in range(k // 4 + 1):
            a = 4 * block
            b, c, d = a + (a < k), a + 2 if a + 2 < k else k, a + 3 if a + 3 < k else k
            sum_a = sum_b = sum_c = sum_d = 0.0
            for i in range(n):
                value = scale[i] * rows[k, i]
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
