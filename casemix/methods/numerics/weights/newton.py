"""A semismooth Newton method on the dual of each provider's problem, compiled, with its checks.

Arrays may be larger than the problem, whose size is passed beside them.

Let aᵢ = (1, xᵢ − target), θ = (ν, β) and uᵢ = n·wᵢ = clip(aᵢᵀθ, 0, cap). Both problems minimise

    mean(h(aᵢᵀθ)) − ν + penalty·‖β‖²/2 + tolerance·‖β‖₁,    where h′ is that clip.

Stable balancing weights (Zubizarreta 2015) have penalty 0; the Kenya paper's equation (3) has tolerance 0.
Arrays named `a` have a row for each of the `size` unknowns, and a column for each of the `n` patients.
"""

import numpy as np

from casemix.methods.numerics.weights.compiler import entry, kernel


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
