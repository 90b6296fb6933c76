"""Solve a block of providers without the interpreter, and check every answer from the data."""

import numpy as np

from casemix.methods.numerics.weights.compiler import entry
from casemix.methods.numerics.weights.dense import add_gram, combine, project
from casemix.methods.numerics.weights.newton import (
    CONVERGED,
    clip,
    direction,
    separation,
    step_length,
    violation,
)

UNVERIFIED, SOLVED, INFEASIBLE = 0, 1, 2
ACCEPTED = 1e-9
MAX_STEPS = 200


def workspace(columns: int, patients: int) -> list[np.ndarray]:
    """The last arguments of `solve_block`, for providers with up to this many patients."""
    size = columns + 1
    return [
        *np.empty((2, size, patients)),
        *np.empty((2, size, size)),
        *np.empty((5, patients)),
        *np.empty((5, size)),
        *np.empty((2, size), np.int64),
    ]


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
    duals: np.ndarray,
    a: np.ndarray,
    moved: np.ndarray,
    hessian: np.ndarray,
    system: np.ndarray,
    score: np.ndarray,
    change: np.ndarray,
    own: np.ndarray,
    inside: np.ndarray,
    factors: np.ndarray,
    theta: np.ndarray,
    gradient: np.ndarray,
    step: np.ndarray,
    move: np.ndarray,
    signs: np.ndarray,
    free: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Write weights, status and duals for these providers; `solve.Solution` has their shapes.

    `duals` has one more column, for ν, and comes in as the place to start from.

    Each step works out the weights from θ and the data alone, so the last one is the check: the weights are
    optimal exactly when θ is stationary, and none exist when θ separates the patients from the target.
    """
    for place in range(providers.size):
        j = providers[place]
        first, n = starts[j], starts[j + 1] - starts[j]
        # With a literal 1, Numba would compile each kernel twice.
        size, theta[0] = np.int64(1), duals[j, -1]
        for k in range(x.shape[1]):
            if use[j, k]:
                chosen[size], theta[size] = k, duals[j, k]
                size += 1
        for k in range(size):
            for other in range(size):
                hessian[k, other] = 0.0
        for i in range(n):
            a[0, i], inside[i] = 1.0, 0.0
            for k in range(1, size):
                a[k, i] = x[first + i, chosen[k]] - target[chosen[k]]
        cap, trust, share = clip(max_weight * n, 1.0, np.inf), 1e-2, 1.0 / n
        for steps in range(MAX_STEPS + 1):
            combine(a, size, n, theta, score)
            for i in range(n):
                own[i] = clip(score[i], 0.0, cap) * share
            project(a, size, n, own, gradient)
            total = gradient[0]
            gradient[0] -= 1.0
            for k in range(1, size):
                gradient[k] += penalty * theta[k]
            residual = violation(gradient, theta, size, tolerance)
            if not residual > CONVERGED or steps == MAX_STEPS:
                status[j] = SOLVED * (residual <= ACCEPTED)
                break
            least = separation(score, theta, size, n) if penalty == 0.0 else 0.0
            if least > tolerance + CONVERGED:
                status[j] = INFEASIBLE * (least > tolerance + ACCEPTED)
                break
            # Only patients who entered or left the unclipped set change the Hessian.
            width = np.int64(0)
            for i in range(n):
                now = (score[i] > 0.0) & (score[i] < cap)
                if now != inside[i]:
                    factors[width], inside[i] = (now - inside[i]) * share, now
                    for k in range(size):
                        moved[k, width] = a[k, i]
                    width += 1
            if width:
                add_gram(moved, size, width, factors, hessian)
            # Collinear columns, or fewer weighted patients than columns, leave the Hessian singular.
            damping = clip(trust * residual, 1e-12, np.inf)
            if not direction(
                hessian, gradient, theta, size, penalty, tolerance, damping, step, system, move, signs, free
            ):
                trust = 100 * damping / residual
                continue
            combine(a, size, n, step, change)
            length = step_length(score, change, theta, step, size, n, penalty, tolerance, cap)
            trust = trust / 10 if length == 1.0 else clip(trust * 2, 0.0, 1.0)
            for k in range(size):
                theta[k] += length * step[k]
        for i in range(n):
            weights[first + i] = own[i] / total
        duals[j, -1] = theta[0]
        for k in range(1, size):
            duals[j, chosen[k]] = theta[k]
