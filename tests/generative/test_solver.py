"""The compiled solver against the same problems written directly in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from casemix.methods.numerics.weights import cvxpy_solver, minimax
from casemix.methods.numerics.weights.newton import INFEASIBLE, SOLVED
from casemix.methods.numerics.weights.solve import IN_REPLICATES, solve

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
KINDS = ["plain", "boundary", "collinear", "wide", "duplicates", "far", "one patient"]
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
seeds = st.integers(0, 2**32 - 1)


def problem(kind, seed):
    rng = np.random.default_rng(seed)
    n = {"wide": 6, "one patient": 1}.get(kind, rng.integers(15, 70))
    x = np.c_[rng.normal(size=(n, 9 if kind == "wide" else 3)), 2.0 * (rng.random((n, 3)) < 0.4)]
    if kind == "collinear":
        x = np.c_[x, x[:, 0] - x[:, 1], 2 - x[:, -1], x[:, 2]]
    if kind == "duplicates":
        x = x[rng.integers(5, size=n)]
    target = rng.dirichlet(np.full(n, 0.3)) @ x + rng.normal(size=x.shape[1]) * rng.choice([0, 0.02, 0.3])
    if kind == "boundary":
        target = x[0].copy()
    return x, target + 4 * (kind == "far")


def least_imbalance(x, target):
    w = cp.Variable(len(x), nonneg=True)
    return cp.Problem(cp.Minimize(cp.norm_inf(x.T @ w - target)), [cp.sum(w) == 1]).solve(**TIGHT)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=15)
@given(seed=seeds, tolerance=st.sampled_from([0.0, 0.001, 0.02, 0.1, 0.5]))
def test_sbw_agrees_on_feasibility_and_weights(kind, seed, tolerance):
    x, target = problem(kind, seed)
    least = least_imbalance(x, target)
    assume(abs(least - tolerance) > 1e-6 or least < 1e-10)
    found = solve(x, [0, len(x)], target, tolerance=tolerance)
    assert not found.fallback[0]
    if least > tolerance + 1e-10:
        assert found.status[0] == INFEASIBLE
        assert found.smallest[0] == pytest.approx(least, abs=1e-7)
        assert np.isnan(found.weights).all()
        return
    w = cp.Variable(len(x), nonneg=True)
    within = cp.abs(x.T @ w - target) <= tolerance if tolerance else x.T @ w == target
    cp.Problem(cp.Minimize(len(x) * cp.sum_squares(w)), [cp.sum(w) == 1, within]).solve(**TIGHT)
    assert found.status[0] == SOLVED
    np.testing.assert_allclose(found.weights, w.value, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(seed=seeds, penalty=st.sampled_from([1e-4, 1e-3, 0.1, 10]), cap=st.sampled_from([None, 1.5, 4]))
def test_penalized_agrees(kind, seed, penalty, cap):
    x, target = problem(kind, seed)
    n = len(x)
    limit = None if cap is None else min(cap / n, 1)
    found = solve(x, [0, n], target, penalty=penalty, max_weight=limit)
    w = cp.Variable(n, nonneg=True)
    loss = cp.sum_squares((x - target).T @ w) + penalty * n * cp.sum_squares(w)
    cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1, w <= (limit or 2)]).solve(**TIGHT)
    assert found.status[0] == SOLVED and not found.fallback[0]
    np.testing.assert_allclose(found.weights, w.value, atol=1e-5)


def many(providers):
    rng = np.random.default_rng(3)
    starts = np.r_[0, np.cumsum(rng.integers(8, 40, providers))]
    return rng.normal(size=(starts[-1], 5)), starts, np.full(5, 0.3)


def test_threads_change_nothing():
    one, several = (solve(*many(300), tolerance=0.02, threads=threads) for threads in (1, 4))
    assert set(one.status) == {SOLVED, INFEASIBLE}
    np.testing.assert_array_equal(one.weights, several.weights)
    np.testing.assert_array_equal(one.smallest, several.smallest)


def test_replicates_get_the_same_weights_and_verdicts_without_the_smallest_tolerance():
    full, quick = (solve(*many(300), tolerance=0.02, solver=solver) for solver in ("newton", IN_REPLICATES))
    np.testing.assert_allclose(quick.weights, full.weights, atol=1e-8)
    np.testing.assert_array_equal(quick.status, full.status)
    assert np.isnan(quick.smallest).all() and np.isfinite(full.smallest).any()


def test_mosek_is_held_to_one_thread(monkeypatch):
    mosek = pytest.importorskip("mosek")
    threads = []

    def unlicensed(task):
        threads.append(task.getintparam(mosek.iparam.num_threads))
        raise cp.SolverError

    monkeypatch.setattr(mosek.Task, "optimize", unlicensed)
    for _ in range(2):
        assert cvxpy_solver.solve_one(np.array([[-1.0, 0.5, 1.0]]), 0.1, 0.0, np.inf, "mosek") is None
    assert threads == [1, 1]


def test_what_the_compiled_solver_cannot_verify_goes_to_cvxpy_and_is_marked(monkeypatch):
    compiled = solve(*many(20), tolerance=0.02)
    monkeypatch.setattr("casemix.methods.numerics.weights.solve.solve_block", lambda *arguments: None)
    monkeypatch.setattr(minimax, "_pivot", lambda *arguments: None)
    rescued = solve(*many(20), tolerance=0.02)
    assert rescued.fallback.all() and set(rescued.status) == {SOLVED, INFEASIBLE}
    np.testing.assert_array_equal(rescued.status, compiled.status)
    np.testing.assert_allclose(rescued.weights, compiled.weights, atol=1e-6)
    np.testing.assert_allclose(rescued.smallest, compiled.smallest, atol=1e-7)
