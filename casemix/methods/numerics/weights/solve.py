"""Balancing weights for many providers at once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from casemix.methods.core.parallel import thread_count
from casemix.methods.numerics.weights import cvxpy_solver, minimax
from casemix.methods.numerics.weights.newton import (
    ACCEPTED,
    INFEASIBLE,
    SOLVED,
    UNVERIFIED,
    solve_block,
    workspace,
)

BLOCK, SCOUTS = 64, 12
# The compiled solver, for shuffles. They already fill the cores, and nobody reads why one has no weights.
IN_REPLICATES = "newton, in replicates"


@dataclass(frozen=True)
class SolvedWeights:
    """Weights and what is known about them.

    weights   (patients,) sum to 1 in each solved provider, NaN elsewhere
    status    (providers,) SOLVED, INFEASIBLE (with a certificate) or UNVERIFIED
    smallest  (providers,) the smallest tolerance that would do; NaN unless infeasible, and `IN_REPLICATES`
    duals     (providers, columns) where infeasible, the certificate: non-zero on the columns in the way
    fallback  (providers,) the compiled solution failed its check, and CVXPY was asked
    """

    weights: np.ndarray
    status: np.ndarray
    smallest: np.ndarray
    duals: np.ndarray
    fallback: np.ndarray


def solve(
    x: np.ndarray,
    starts: np.ndarray,
    target: np.ndarray,
    *,
    penalty: float = 0.0,
    tolerance: float = 0.0,
    max_weight: float | None = None,
    use: np.ndarray | None = None,
    providers: np.ndarray | None = None,
    solver: str = "newton",
    threads: int | None = None,
    advance: Callable[[int], None] = lambda done: None,
) -> SolvedWeights:
    """Penalized weights if `penalty` is given, else stable balancing weights within `tolerance`.

    Provider j owns rows starts[j]:starts[j + 1] of x. `use`, (columns,) or (providers, columns), marks the
    columns to balance, and `providers` lists those to solve. A `max_weight` below 1/n is raised to 1/n.
    """
    if (penalty and tolerance) or (max_weight is not None and not penalty):
        raise ValueError("Give either a tolerance, or a penalty with an optional max_weight.")
    cvxpy_solver.require(solver)
    # Numba compiles again for each new layout or read-only flag.
    x, target = (np.require(array, np.float64, ["C", "W"]) for array in (x, target))
    starts = np.array(starts, np.int64)
    shape = (len(starts) - 1, x.shape[1])
    use = np.array(np.broadcast_to(True if use is None else use, shape), bool, order="C")
    todo = np.arange(shape[0]) if providers is None else np.array(providers, np.int64)
    limits = (float(penalty), float(tolerance), np.inf if max_weight is None else float(max_weight))
    theta = np.zeros((shape[0], shape[1] + 1))
    theta[:, -1] = 1
    found = SolvedWeights(
        weights=np.empty(len(x)),
        status=np.full(shape[0], UNVERIFIED),
        smallest=np.full(shape[0], np.nan),
        duals=theta[:, :-1],
        fallback=np.zeros(shape[0], bool),
    )

    compiled = solver in ("newton", IN_REPLICATES)

    def gaps_of(j: int) -> np.ndarray:
        return (x[starts[j] : starts[j + 1]] - target).T[use[j]]

    def run(block: np.ndarray) -> None:
        room = workspace(shape[1], (starts[block + 1] - starts[block]).max())
        solve_block(x, starts, target, use, block, *limits, found.weights, found.status, theta, *room)
        if not penalty:
            status = found.status[block]
            for j in block[status != SOLVED if solver == "newton" else status == UNVERIFIED]:
                _measure_shortfall(found, j, gaps_of(j), use[j], tolerance)
        advance(int((found.status[block] != UNVERIFIED).sum()))

    if solver == IN_REPLICATES and len(todo) > SCOUTS:
        # Shuffled providers are alike, so the first few show the others where to start.
        scouts, rest = todo[:SCOUTS], todo[SCOUTS:]
        run(scouts)
        solved = scouts[found.status[scouts] == SOLVED]
        theta[rest] = np.median(theta[solved if len(solved) > 2 else scouts], axis=0)
        run(rest)
    elif compiled:
        blocks = [todo[first : first + BLOCK] for first in range(0, len(todo), BLOCK)]
        workers = min(thread_count(threads), len(blocks))
        if workers > 1:
            with ThreadPoolExecutor(workers) as pool:
                list(pool.map(run, blocks))
        else:
            for block in blocks:
                run(block)
    if compiled:
        todo = todo[found.status[todo] == UNVERIFIED]
        found.fallback[todo] = True
    for j in todo:
        rows = slice(starts[j], starts[j + 1])
        _through_cvxpy(found, j, rows, gaps_of(j), use[j], limits, "clarabel" if compiled else solver)
        advance(1)
    found.weights[np.repeat(found.status != SOLVED, np.diff(starts))] = np.nan
    return found


def _measure_shortfall(
    found: SolvedWeights, j: int, gaps: np.ndarray, use: np.ndarray, tolerance: float
) -> None:
    """The smallest tolerance counts only if its bounds meet: the direction's and the weights'."""
    weights, direction = minimax.closest(gaps)
    lower, upper = _proved(direction, gaps), np.abs(gaps @ weights).max(initial=0)
    if lower > tolerance + ACCEPTED and upper - lower < 1e-8:
        found.status[j], found.smallest[j], found.duals[j, use] = INFEASIBLE, upper, direction
    else:
        found.status[j] = UNVERIFIED


def _proved(direction: np.ndarray, gaps: np.ndarray) -> float:
    """A tolerance below which no weights exist."""
    return -(direction @ gaps).max() / (np.abs(direction).sum() or np.inf)


def _through_cvxpy(
    found: SolvedWeights,
    j: int,
    rows: slice,
    gaps: np.ndarray,
    use: np.ndarray,
    limits: tuple[float, float, float],
    solver: str,
) -> None:
    penalty, tolerance, _ = limits
    weights = cvxpy_solver.solve_one(gaps, *limits, solver)
    if weights is not None:
        found.weights[rows], found.status[j] = weights, SOLVED
    elif not penalty and (game := cvxpy_solver.closest(gaps, solver)) is not None:
        weights, direction = game
        # The solver's word is not enough: the direction must itself separate the patients from the target.
        if _proved(direction, gaps) > tolerance + ACCEPTED:
            found.status[j], found.smallest[j] = INFEASIBLE, np.abs(gaps @ weights).max()
            found.duals[j, use] = direction
