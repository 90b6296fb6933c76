"""The parts of a semismooth Newton step on the dual of one provider's weighting problem.

Let aᵢ = (1, xᵢ − target), θ = (ν, β) and uᵢ = n·wᵢ = clip(aᵢᵀθ, 0, cap). Both problems minimise

    mean(h(aᵢᵀθ)) − ν + penalty·‖β‖²/2 + tolerance·‖β‖₁,    where h′ is that clip.

Stable balancing weights (Zubizarreta 2015) have penalty 0; the Kenya paper's equation (3) has tolerance 0.
Arrays named `a` have a row for each of the `size` unknowns, and a column for each of the `n` patients.
"""

import numpy as np

from casemix.methods.numerics.weights.compiler import kernel
from casemix.methods.numerics.weights.dense import solve_positive

CONVERGED = 1e-11


@kernel
def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@kernel
def sign(value: float) -> float:
    """NumPy's takes several times as long to compile."""
    return 1.0 if value > 0.0 else -1.0 if value < 0.0 else value


@kernel
def violation(gradient: np.ndarray, theta: np.ndarray, size: int, tolerance: float) -> float:
    """The largest breach of the optimality conditions, in standard deviations of imbalance."""
    worst = abs(gradient[0])
    for k in range(1, size):
        breach = abs(gradient[k] + tolerance * sign(theta[k])) - tolerance * (theta[k] == 0.0)
        if breach > worst or breach != breach:
            worst = breach
    return worst


@kernel
def separation(score: np.ndarray, theta: np.ndarray, size: int, n: int) -> float:
    """A tolerance below which no weights exist, proved by β (Farkas): βᵀ(Σwx − t) ≤ maxᵢ βᵀ(xᵢ − t)."""
    norm, highest = 0.0, score[0]
    for k in range(1, size):
        norm += abs(theta[k])
    for i in range(n):
        if score[i] > highest:
            highest = score[i]
    return (theta[0] - highest) / norm if norm > 0.0 else 0.0


@kernel
def direction(
    hessian: np.ndarray,
    slope: np.ndarray,
    theta: np.ndarray,
    size: int,
    penalty: float,
    tolerance: float,
    damping: float,
    step: np.ndarray,
    system: np.ndarray,
    move: np.ndarray,
    signs: np.ndarray,
    free: np.ndarray,
) -> bool:
    """Minimise the local quadratic plus the L1 term by an active set on the signs of β, into `step`.

    `slope` comes in as the gradient. It and the arrays after `step` are overwritten.
    """
    for k in range(size):
        step[k] = 0.0
        signs[k] = sign(theta[k]) * (k > 0)
    length = 1.0
    for attempt in range(4 * size):
        # With a literal 0, Numba would compile `solve_positive` twice.
        count, settled, added = np.int64(0), length == 1.0, False
        for k in range(size):
            if settled & (k > 0) & (signs[k] == 0.0) & (abs(slope[k]) > tolerance + CONVERGED / 10):
                signs[k] = -sign(slope[k])
                added = True
            if (k == 0) | (tolerance == 0.0) | (signs[k] != 0.0):
                free[count] = k
                count += 1
        if settled & (attempt > 0) & (not added):
            break
        for row in range(count):
            k = free[row]
            for column in range(np.uint64(row), np.uint64(count)):
                system[row, column] = hessian[k, np.uint64(free[column])]
            system[row, row] += damping + penalty * (k > 0)
            move[row] = -slope[k] - tolerance * signs[k]
        if not solve_positive(system, move, count):
            return False
        # As far as the first β that would change sign, which then leaves the set.
        length = 1.0
        for row in range(count):
            k = free[row]
            reach = -(theta[k] + step[k]) / move[row] if tolerance * move[row] * signs[k] < 0.0 else np.inf
            system[row, row] = reach
            if reach < length:
                length = reach
        for row in range(count):
            k = free[row]
            change = length * move[row]
            step[k] += change
            if system[row, row] <= length:
                step[k], signs[k] = -theta[k], 0.0
            slope[k] += (damping + penalty * (k > 0)) * change
            for other in range(size):
                slope[other] += hessian[k, other] * change
        if tolerance == 0.0:
            break
    return True


@kernel
def step_length(
    score: np.ndarray,
    change: np.ndarray,
    theta: np.ndarray,
    step: np.ndarray,
    size: int,
    n: int,
    penalty: float,
    tolerance: float,
    cap: float,
) -> float:
    """A length in (0, 1] where the dual is nearly flat or still falling.

    It is judged by the dual's derivative along the step which, unlike its value, stays accurate near the end.
    """
    low = length = at_low = at_high = flat = 0.0
    high = 1.0
    for trial in range(42):
        here = 0.0
        for i in range(n):
            here += clip(score[i] + length * change[i], 0.0, cap) * change[i]
        here = here / n - step[0]
        for k in range(1, size):
            value = theta[k] + length * step[k]
            # At a kink, the side that the step comes from; at the start, the side it goes to.
            side = value if value != 0.0 else theta[k] if trial else step[k]
            here += (penalty * value + tolerance * sign(side)) * step[k]
        if trial == 0:
            if here >= 0.0:
                return 1.0
            at_low, flat, length = here, -0.05 * here, 1.0
            continue
        if (here <= flat) & ((trial == 1) | (here >= -flat)):
            return length
        if here < 0.0:
            low, at_low = length, here
        else:
            high, at_high = length, here
        length = low + clip(at_low / (at_low - at_high), 0.1, 0.9) * (high - low)
    return low
