"""The weight solver against CVXPY and against QP solvers called directly, on one thread each.

Peers are timed on every provider, at the loosest of their settings whose weights are within ACCURACY of ours.
"""

import warnings
from collections.abc import Callable
from functools import partial

import clarabel
import cvxpy as cp
import numpy as np
import osqp
import piqp
import quadprog
from scipy import sparse

from benchmarks.measure import best_of
from casemix.methods.core.cohort import assemble
from casemix.methods.numerics.weights.solve import solve
from casemix.synthetic.providers import population

ACCURACY = 1e-6
PENALTY, TOLERANCE = 0.001, 0.1
Peer = Callable[[np.ndarray, bool, float], np.ndarray | None]


def through_cvxpy(x: np.ndarray, penalized: bool, accuracy: float) -> np.ndarray | None:
    n = len(x)
    w = cp.Variable(n, nonneg=True)
    loss, limits = n * cp.sum_squares(w), [cp.sum(w) == 1]
    if penalized:
        loss = PENALTY * loss + cp.sum_squares(x.T @ w)
    else:
        limits += [x.T @ w <= TOLERANCE, x.T @ w >= -TOLERANCE]
    tolerances = {"tol_gap_abs": accuracy, "tol_gap_rel": accuracy, "tol_feas": accuracy}
    cp.Problem(cp.Minimize(loss), limits).solve(solver="CLARABEL", max_threads=1, **tolerances)
    return w.value


def lifted(x: np.ndarray, penalized: bool) -> tuple:
    """With the imbalances as variables the objective is diagonal, which suits sparse solvers best."""
    n, k = x.shape
    objective = sparse.diags(np.r_[np.full(n, float(n)), np.full(k, penalized / PENALTY)], format="csc")
    equal = sparse.csc_matrix(np.block([[np.ones((1, n)), np.zeros((1, k))], [x.T, -np.eye(k)]]))
    reach = np.full(k, np.inf if penalized else TOLERANCE)
    return objective, equal, np.eye(k + 1)[0], np.r_[np.zeros(n), -reach], np.r_[np.full(n, np.inf), reach]


def by_osqp(x: np.ndarray, penalized: bool, accuracy: float) -> np.ndarray | None:
    objective, equal, right, low, high = lifted(x, penalized)
    rows, solver = sparse.vstack([equal, sparse.eye(len(low))], format="csc"), osqp.OSQP()
    settings = {
        "eps_abs": accuracy,
        "eps_rel": accuracy,
        "max_iter": 10**5,
        "polishing": True,
        "verbose": False,
    }
    solver.setup(objective, np.zeros(len(low)), rows, np.r_[right, low], np.r_[right, high], **settings)
    found = solver.solve(raise_error=False)
    return found.x[: len(x)] if found.info.status == "solved" else None


def by_clarabel(x: np.ndarray, penalized: bool, accuracy: float) -> np.ndarray | None:
    objective, equal, right, low, high = lifted(x, penalized)
    bounds, unit = np.r_[-low, high], sparse.eye(len(low), format="csr")
    finite = np.isfinite(bounds)
    rows = sparse.vstack([equal, sparse.vstack([-unit, unit], format="csr")[finite]], format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    cones = [clarabel.ZeroConeT(len(right)), clarabel.NonnegativeConeT(int(finite.sum()))]
    problem = (objective, np.zeros(len(low)), rows, np.r_[right, bounds[finite]], cones)
    found = clarabel.DefaultSolver(*problem, settings).solve()
    return np.array(found.x[: len(x)]) if "Solved" in str(found.status) else None


def by_piqp(x: np.ndarray, penalized: bool, accuracy: float) -> np.ndarray | None:
    objective, equal, right, low, high = lifted(x, penalized)
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = accuracy
    solver.setup(objective, np.zeros(len(low)), equal, right, x_l=low, x_u=high)
    return solver.result.x[: len(x)].copy() if solver.solve() == piqp.PIQP_SOLVED else None


def by_quadprog(x: np.ndarray, penalized: bool, accuracy: float) -> np.ndarray | None:
    n, k = x.shape
    objective = n * np.eye(n) + (x @ x.T / PENALTY if penalized else 0)
    limits = np.c_[np.ones(n), np.eye(n)] if penalized else np.c_[np.ones(n), np.eye(n), x, -x]
    right = np.r_[1, np.zeros(n), np.full(2 * k, -TOLERANCE)][: limits.shape[1]]
    try:
        return quadprog.solve_qp(objective, np.zeros(n), limits, right, 1)[0]
    except ValueError:
        return None


PEERS: dict[str, Peer] = {
    "CVXPY with Clarabel": through_cvxpy,
    "Clarabel": by_clarabel,
    "OSQP": by_osqp,
    "PIQP": by_piqp,
    "quadprog": by_quadprog,
}


def each_provider(peer: Peer, blocks: list[np.ndarray], penalized: bool, accuracy: float) -> np.ndarray:
    found = [peer(block, penalized, accuracy) for block in blocks]
    return np.concatenate(
        [np.full(len(x), np.nan) if w is None else w for x, w in zip(blocks, found, strict=True)]
    )


def main() -> None:
    warnings.simplefilter("ignore")
    made = population(
        np.random.default_rng(1), providers=600, median_size=117, numeric=9, levels=(2, 2, 3, 4, 4)
    )
    cohort = assemble(made.data, made.data["provider"], made.numeric, made.categorical)
    blocks, target = np.split(cohort.x, cohort.starts[1:-1]), np.zeros(cohort.x.shape[1])
    print(f"{len(blocks)} providers, {len(cohort.x):,} patients, {len(target)} columns")
    for method, setting in {"penalized": {"penalty": PENALTY}, "sbw": {"tolerance": TOLERANCE}}.items():
        ours, found = best_of(partial(solve, cohort.x, cohort.starts, target, threads=1, **setting), 7)
        print(f"{method}: {ours:.3f} s, {found.fallback.sum()} handed to CVXPY")
        for name, peer in PEERS.items():
            for accuracy in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
                seconds, weights = best_of(
                    partial(each_provider, peer, blocks, method == "penalized", accuracy), 1
                )
                if (error := np.nanmax(np.abs(weights - found.weights))) <= ACCURACY:
                    break
            disputed = int((np.isnan(weights) != np.isnan(found.weights))[cohort.starts[:-1]].sum())
            print(
                f"  {name:<20} {seconds:6.2f} s  {seconds / ours:5.0f} times ours; "
                f"weights within {error:.0e}; feasibility differs for {disputed}"
            )


if __name__ == "__main__":
    main()
