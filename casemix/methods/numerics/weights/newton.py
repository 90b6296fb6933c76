"""Semismooth Newton on the dual of one provider's weighting problem.

Let aᵢ = (1, xᵢ − target), θ = (ν, β) and uᵢ = n·wᵢ = clip(aᵢᵀθ, 0, cap). Both problems minimise

    mean(h(aᵢᵀθ)) − ν + penalty·‖β‖²/2 + tolerance·‖β‖₁,    where h′ is that clip.

Stable balancing weights (Zubizarreta 2015) have penalty 0; the Kenya paper's equation (3) has tolerance 0.
Arrays named `a` have one row per unknown and one column per patient.
"""

import numpy as np

from casemix.methods.numerics.weights.dense import add_gram, combine, dot, kernel, solve_positive

CONVERGED = 1e-11
MAX_STEPS = 200


@kernel
def violation(gradient: np.ndarray, theta: np.ndarray, tolerance: float) -> float:
    """The largest breach of the optimality conditions, in standard deviations of imbalance."""
    worst = abs(gradient[0])
    for k in range(1, theta.size):
        if theta[k] == 0.0:
            breach = abs(gradient[k]) - tolerance
        else:
            breach = abs(gradient[k] + tolerance * np.sign(theta[k]))
        if breach > worst or np.isnan(breach):
            worst = breach
    return worst


@kernel
def evaluate(
    a: np.ndarray,
    theta: np.ndarray,
    score: np.ndarray,
    penalty: float,
    cap: float,
    weights: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Fill in the weights for score = θᵀa, and the gradient of the dual's smooth part."""
    share = 1.0 / score.size
    for i in range(score.size):
        weights[i] = min(max(score[i], 0.0), cap) * share
    gradient[0] = dot(a[0], weights) - 1.0
    for k in range(1, theta.size):
        gradient[k] = dot(a[k], weights) + penalty * theta[k]


@kernel
def separation(score: np.ndarray, theta: np.ndarray) -> float:
    """A tolerance below which no weights exist, proved by β (Farkas): βᵀ(Σwx − t) ≤ maxᵢ βᵀ(xᵢ − t)."""
    norm = 0.0
    for k in range(1, theta.size):
        norm += abs(theta[k])
    highest = score[0]
    for i in range(score.size):
        highest = max(highest, score[i])
    return (theta[0] - highest) / norm if norm > 0.0 else 0.0


@kernel
def _update_hessian(
    a: np.ndarray, score: np.ndarray, cap: float, inside: np.ndarray, scratch: np.ndarray, hessian: np.ndarray
) -> None:
    """Only patients who entered or left the unclipped set change the Hessian."""
    size, n = a.shape
    rows, signed = scratch[0], scratch[1]
    width = 0
    for i in range(n):
        now = 0.0 < score[i] < cap
        if now != inside[i]:
            inside[i] = now
            factor = (1.0 if now else -1.0) / n
            for k in range(size):
                rows[k, width] = a[k, i]
                signed[k, width] = factor * a[k, i]
            width += 1
    if width:
        add_gram(rows, signed, width, hessian)


@kernel
def _direction(
    hessian: np.ndarray,
    gradient: np.ndarray,
    theta: np.ndarray,
    penalty: float,
    tolerance: float,
    damping: float,
    step: np.ndarray,
) -> bool:
    """Minimise the local quadratic plus the L1 term by an active set on the signs of β."""
    size = theta.size
    system, move, slope = np.empty((size, size)), np.empty(size), np.empty(size)
    signs, free = np.empty(size), np.empty(size, np.int64)
    for k in range(size):
        step[k] = 0.0
        slope[k] = gradient[k]
        signs[k] = np.sign(theta[k]) if k else 0.0
    settled = True
    for attempt in range(4 * size):
        if settled:
            added = False
            for k in range(1, size):
                if signs[k] == 0.0 and abs(slope[k]) > tolerance + CONVERGED / 10:
                    signs[k] = -np.sign(slope[k])
                    added = True
            if attempt and not added:
                break
        count = 0
        for k in range(size):
            if k == 0 or tolerance == 0.0 or signs[k] != 0.0:
                free[count] = k
                count += 1
        for row in range(count):
            k = free[row]
            for column in range(row, count):
                system[row, column] = hessian[k, free[column]]
            system[row, row] += damping + (penalty if k else 0.0)
            move[row] = -slope[k] - tolerance * signs[k]
        if not solve_positive(system, move, count):
            return False
        if tolerance == 0.0:
            for k in range(size):
                step[k] = move[k]
            break
        length = 1.0
        for row in range(1, count):
            k = free[row]
            if move[row] * signs[k] < 0.0:
                length = min(length, -(theta[k] + step[k]) / move[row])
        for row in range(count):
            k = free[row]
            if move[row] * signs[k] < 0.0 and -(theta[k] + step[k]) / move[row] <= length:
                step[k] = -theta[k]
                signs[k] = 0.0
            else:
                step[k] += length * move[row]
        settled = length == 1.0
        for k in range(size):
            slope[k] = gradient[k] + dot(hessian[k], step) + (damping + (penalty if k else 0.0)) * step[k]
    return True


@kernel
def _slope(
    length: float,
    score: np.ndarray,
    change: np.ndarray,
    theta: np.ndarray,
    step: np.ndarray,
    penalty: float,
    tolerance: float,
    cap: float,
) -> float:
    """The dual's derivative along the step. Unlike its value, this stays accurate near the optimum."""
    total = 0.0
    for i in range(score.size):
        total += min(max(score[i] + length * change[i], 0.0), cap) * change[i]
    total = total / score.size - step[0]
    for k in range(1, theta.size):
        value = theta[k] + length * step[k]
        # At a kink, the side that the step comes from; at the start, the side it goes to.
        side = np.sign(value) if value != 0.0 else np.sign(theta[k] if length else step[k])
        total += (penalty * value + tolerance * side) * step[k]
    return total


@kernel
def _step_length(
    score: np.ndarray,
    change: np.ndarray,
    theta: np.ndarray,
    step: np.ndarray,
    penalty: float,
    tolerance: float,
    cap: float,
) -> float:
    """A length in (0, 1] where the dual is nearly flat or still falling."""
    low, high = 0.0, 1.0
    at_low = _slope(low, score, change, theta, step, penalty, tolerance, cap)
    at_high = _slope(high, score, change, theta, step, penalty, tolerance, cap)
    flat = -0.05 * at_low
    if at_high <= flat or at_low >= 0.0:
        return 1.0
    for _ in range(40):
        share = min(max(at_low / (at_low - at_high), 0.1), 0.9)
        length = low + share * (high - low)
        here = _slope(length, score, change, theta, step, penalty, tolerance, cap)
        if abs(here) <= flat:
            return length
        if here < 0.0:
            low, at_low = length, here
        else:
            high, at_high = length, here
    return low


@kernel
def minimise(a: np.ndarray, penalty: float, tolerance: float, cap: float, theta: np.ndarray) -> bool:
    """Improve θ in place. True means that it stopped because θ shows the problem to be infeasible.

    The caller checks the result either way.
    """
    size, n = a.shape
    score, change, weights = np.empty(n), np.empty(n), np.empty(n)
    gradient, step = np.empty(size), np.empty(size)
    hessian, scratch = np.zeros((size, size)), np.empty((2, size, n))
    inside = np.zeros(n, np.bool_)
    combine(a, theta, score)
    trust = 1e-2
    for _ in range(MAX_STEPS):
        evaluate(a, theta, score, penalty, cap, weights, gradient)
        residual = violation(gradient, theta, tolerance)
        if not residual > CONVERGED:
            break
        if penalty == 0.0 and separation(score, theta) > tolerance + CONVERGED:
            return True
        _update_hessian(a, score, cap, inside, scratch, hessian)
        # Collinear columns, or fewer weighted patients than columns, leave the Hessian singular.
        damping = max(trust * residual, 1e-12)
        if not _direction(hessian, gradient, theta, penalty, tolerance, damping, step):
            trust = 100 * damping / residual
            continue
        combine(a, step, change)
        length = _step_length(score, change, theta, step, penalty, tolerance, cap)
        trust = trust / 10 if length == 1.0 else min(trust * 2, 1.0)
        for k in range(size):
            theta[k] += length * step[k]
        for i in range(n):
            score[i] += length * change[i]
    return False
