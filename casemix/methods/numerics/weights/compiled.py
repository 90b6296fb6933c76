"""Solve a block of providers without the interpreter, and check every answer from the data."""

import zlib
from pathlib import Path

import numpy as np

from casemix.methods.numerics.weights.dense import combine, dot, entry, kernel
from casemix.methods.numerics.weights.minimax import play
from casemix.methods.numerics.weights.newton import evaluate, minimise, separation, violation

UNVERIFIED, SOLVED, INFEASIBLE = 0, 1, 2
ACCEPTED = 1e-9

# Numba's cache watches this file alone. As a default argument, this makes it watch the kernels too.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


@kernel
def is_optimal(
    a: np.ndarray, theta: np.ndarray, penalty: float, tolerance: float, cap: float, weights: np.ndarray
) -> bool:
    """Recompute the weights from θ alone; they are optimal exactly when θ is stationary."""
    score, gradient = np.empty(weights.size), np.empty(theta.size)
    combine(a, theta, score)
    evaluate(a, theta, score, penalty, cap, weights, gradient)
    return violation(gradient, theta, tolerance) <= ACCEPTED


@kernel
def tolerance_bounds(a: np.ndarray, weights: np.ndarray, theta: np.ndarray) -> tuple[float, float]:
    """Bounds on the smallest feasible tolerance: the lower proved by θ, the upper by the weights."""
    score = np.empty(weights.size)
    combine(a, theta, score)
    upper = 0.0
    for k in range(1, theta.size):
        upper = max(upper, abs(dot(a[k], weights)))
    return separation(score, theta), upper


@entry
def solve_block(
    x: np.ndarray,
    starts: np.ndarray,
    target: np.ndarray,
    use: np.ndarray,
    providers: np.ndarray,
    penalty: float,
    tolerance: float,
    max_weight: float,
    weights: np.ndarray,
    status: np.ndarray,
    smallest: np.ndarray,
    duals: np.ndarray,
    sources: int = _SOURCES,
) -> None:
    """Write weights, status, smallest and duals for these providers; `solve.Solution` has their shapes."""
    chosen = np.empty(x.shape[1], np.int64)
    for j in providers:
        first, n = starts[j], starts[j + 1] - starts[j]
        size = 1
        for k in range(x.shape[1]):
            if use[j, k]:
                chosen[size - 1] = k
                size += 1
        a = np.empty((size, n))
        for i in range(n):
            a[0, i] = 1.0
            for row in range(1, size):
                a[row, i] = x[first + i, chosen[row - 1]] - target[chosen[row - 1]]
        theta = np.zeros(size)
        theta[0] = 1.0
        own = weights[first : first + n]
        cap = max(max_weight * n, 1.0)
        separated = minimise(a, penalty, tolerance, cap, theta)
        if not separated and is_optimal(a, theta, penalty, tolerance, cap, own):
            status[j] = SOLVED
            total = dot(a[0], own)
            for i in range(n):
                own[i] /= total
        elif penalty == 0.0:
            play(a, own, theta)
            lower, upper = tolerance_bounds(a, own, theta)
            if lower > tolerance + ACCEPTED and upper - lower < 1e-8:
                status[j] = INFEASIBLE
                smallest[j] = upper
        for row in range(1, size):
            duals[j, chosen[row - 1]] = theta[row]
