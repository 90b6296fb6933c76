"""One provider's problem through CVXPY: on request, and for any compiled solution that fails its check."""

import copy
import threading
import warnings
from typing import Any

import numpy as np

from casemix.common.errors import InputError, import_extra

FEASIBLE = 1e-7

# CVXPY numbers its variables from an unguarded global counter.
_one_at_a_time = threading.Lock()
_SETTINGS: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_threads": 1},
    # Left alone, MOSEK takes every core for each provider.
    "mosek": {"mosek_params": {"MSK_IPAR_NUM_THREADS": 1}},
}


def require(solver: str) -> None:
    """Fail before any work if the solver cannot run here."""
    if solver != "mosek":
        return
    mosek = import_extra("mosek", "mosek", 'solver = "mosek"')
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        raise InputError(
            f"MOSEK is installed but has no usable licence ({error.errno}). Put one where MOSEK looks "
            "for it (MOSEKLM_LICENSE_FILE), or remove the solver setting to use the built-in solver."
        ) from None


def _solve(problem: Any, solver: str) -> bool:
    import cvxpy as cp

    with warnings.catch_warnings():
        # "May be inaccurate" is settled by the checks that follow each solve.
        warnings.simplefilter("ignore", UserWarning)
        try:
            # Left to choose, CVXPY takes MOSEK wherever it is installed, licensed or not.
            problem.solve(solver=solver.upper(), **copy.deepcopy(_SETTINGS[solver]))
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def _on_simplex(values: np.ndarray) -> np.ndarray:
    weights = np.maximum(values, 0.0)
    return weights / weights.sum()


def solve_one(
    gaps: np.ndarray, penalty: float, tolerance: float, max_weight: float, solver: str
) -> np.ndarray | None:
    """Weights for `gaps` (columns × patients, x − target), or None if none found passes the check."""
    import cvxpy as cp

    n = gaps.shape[1]
    cap = max(max_weight, 1 / n)
    if not len(gaps) or cap == 1 / n:
        return np.full(n, 1 / n)
    with _one_at_a_time:
        w = cp.Variable(n, nonneg=True)
        constraints = [cp.sum(w) == 1] + ([w <= cap] if cap < 1 else [])
        objective = n * cp.sum_squares(w)
        if penalty:
            objective = penalty * objective + cp.sum_squares(gaps @ w)
        elif tolerance:
            constraints += [gaps @ w <= tolerance, gaps @ w >= -tolerance]
        else:
            constraints += [gaps @ w == 0]
        if not _solve(cp.Problem(cp.Minimize(objective), constraints), solver):
            return None
    weights = _on_simplex(w.value)
    balanced = penalty or np.abs(gaps @ weights).max() <= tolerance + FEASIBLE
    return weights if balanced and weights.max() <= cap + FEASIBLE else None


def closest(gaps: np.ndarray, solver: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The weights with the least worst imbalance, and the direction that proves it least."""
    import cvxpy as cp

    with _one_at_a_time:
        w, worst = cp.Variable(gaps.shape[1], nonneg=True), cp.Variable()
        above, below = gaps @ w <= worst, gaps @ w >= -worst
        if not _solve(cp.Problem(cp.Minimize(worst), [cp.sum(w) == 1, above, below]), solver):
            return None
    return _on_simplex(w.value), below.dual_value - above.dual_value
