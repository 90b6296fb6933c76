"""Each linear estimator against the regression or programme that defines it, written out in full."""

import numpy as np
import pandas as pd
import pytest
import quadprog
from numpy.testing import assert_allclose
from scipy.special import softmax

from casemix.methods.core import Outcome, targets
from casemix.methods.core.cohort import assemble
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.numerics.multinomial import fit_multinomial
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import ESTIMATORS, ipw
from casemix.methods.standardize.provider_tables import estimates_table
from tests.support import small_data

DATA = small_data(event_rate=None, case_mix_sd=0.5)
# Every provider has every level, but the first.
DATA.loc[DATA.groupby("provider").head(3).index, "c1"] = list("abc") * 12
DATA.loc[DATA["provider"] == "P0001", "c1"] = "a"
COHORT = assemble(DATA, DATA["provider"], ["x1", "x2"], ["c1"])
X, Y = COHORT.x, DATA["y"].to_numpy()[COHORT.positions]
LABELS = COHORT.spread(np.arange(12))
MEMBER = np.eye(12)[LABELS]
OLDER = targets.of_rows("older", COHORT, X[:, 0] > 0.3)


def run(method, target=OLDER, cohort=COHORT, **settings):
    options, module = Options(method=method, **settings), ESTIMATORS[method]
    weights = module.weigh(cohort, target, options, lambda done: None)
    return weights, module.fit(cohort, target, weights, Outcome(Y, CONTINUOUS), options)


def regression(own_slopes=(), weights=1.0, target=OLDER):
    """Implied weights (providers, patients), and the residual variance, from the full design matrix."""
    design = np.column_stack([X, MEMBER, *(MEMBER * X[:, [k]] for k in own_slopes)])
    at = np.column_stack(
        [np.tile(target.means, (12, 1)), np.eye(12), *(np.eye(12) * target.means[k] for k in own_slopes)]
    )
    root = np.sqrt(weights * np.ones(len(X)))
    inverse = np.linalg.pinv(design * root[:, None], rcond=1e-10) * root
    residual = Y - design @ inverse @ Y
    return at @ inverse, residual @ residual / (len(Y) - np.linalg.matrix_rank(design))


@pytest.mark.parametrize(
    ("method", "own_slopes", "first"),
    [("fixed_effects", (), 0), ("pooled", (0, 1), 0), ("stratified", range(5), 1)],
)
def test_regressions_are_least_squares(method, own_slopes, first):
    implied, variance = regression(own_slopes)
    _, fit = run(method)
    assert_allclose(fit.estimate[first:], (implied @ Y)[first:], atol=1e-9)
    assert_allclose(fit.se[first:], np.sqrt(variance * (implied**2).sum(axis=1))[first:], rtol=1e-8)
    for j in range(first, 12):
        assert_allclose(fit.linear.implied(j), implied[j], atol=1e-10)
        assert_allclose(fit.linear.implied(j) @ X, OLDER.means, atol=1e-9)


def test_fixed_effects_weights_are_the_implied_ones_on_own_patients():
    weights, _ = run("fixed_effects")
    assert_allclose(weights.values, regression()[0][LABELS, np.arange(len(X))], atol=1e-12)
    assert_allclose(COHORT.sums(weights.values), 1)
    assert not weights.balanced.any()


def test_stratified_refuses_a_provider_that_lacks_a_level():
    weights, fit = run("stratified")
    assert list(fit.status) == ["unidentified"] + ["solved"] * 11
    assert np.isnan(fit.estimate[0]) and np.isnan(weights.values[LABELS == 0]).all()
    assert "c1=b" in fit.reason[0]


def test_pooled_borrows_the_slopes_that_a_provider_cannot_give():
    data = DATA.assign(x2=DATA["x2"].where(DATA["provider"] != "P0002", DATA["x1"] + 1))
    cohort = assemble(data, data["provider"], ["x1", "x2"], ["c1"])
    _, fit = run("pooled", targets.of_system(cohort), cohort)
    assert list(np.flatnonzero(fit.status == "relaxed")) == [1]
    assert_allclose(fit.linear.implied(1) @ cohort.x, 0, atol=1e-9)


def test_signed_weights_solve_the_quadratic_programme():
    far = targets.of_values("far", COHORT, {"x1": 4.0})
    weights, fit = run("sbw_signed", far, tolerance=0.05)
    assert list(fit.status) == ["infeasible"] + ["solved"] * 11
    assert np.nanmin(weights.values) < -0.01 and not weights.fallback.any()
    for j in range(1, 12):
        gaps = X[j == LABELS] - far.means
        constraints = np.column_stack([np.ones(len(gaps)), gaps, -gaps])
        bounds = np.array([1.0] + [-0.05] * 10)
        expected = quadprog.solve_qp(np.eye(len(gaps)), np.zeros(len(gaps)), constraints, bounds, 1)[0]
        assert_allclose(weights.values[j == LABELS], expected, atol=1e-7)
    table = estimates_table(COHORT, far, weights, Outcome(Y, CONTINUOUS), fit)
    assert set(table["basis"][1:]) == {"mixed"} and (table["negative_weight"][1:] > 0).all()


def test_exact_signed_weights_are_stratified_regression():
    assert_allclose(run("sbw_signed", tolerance=0)[1].estimate, run("stratified")[1].estimate, atol=1e-7)


@pytest.mark.parametrize("provider", [None, 4])
def test_inverse_probability_estimators_follow_their_formulas(provider):
    target = (
        targets.of_system(COHORT) if provider is None else targets.of_rows("one", COHORT, provider == LABELS)
    )
    p = fit_multinomial(X[:, :2], LABELS, 12).probabilities(X[:, :2])
    w = (1 if provider is None else p[:, provider]) / (p * MEMBER).sum(axis=1)
    w /= COHORT.spread(COHORT.sums(w))
    assert_allclose(run("ipw", target)[1].estimate, COHORT.sums(w * Y))
    design = np.column_stack([X, MEMBER])
    residual = Y - design @ np.linalg.lstsq(design, Y)[0]
    corrected = regression(target=target)[0] @ Y + COHORT.sums(w * residual)
    assert_allclose(run("ipw_corrected", target)[1].estimate, corrected)
    weighted = regression(weights=w * COHORT.spread(COHORT.sizes), target=target)[0] @ Y
    assert_allclose(run("ipw_regression", target)[1].estimate, weighted)


@pytest.mark.parametrize("kind", ["system", "rows", "means"])
def test_inverse_probability_weights_reach_any_target_when_the_model_is_right(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=30_000)
    chances = softmax(np.outer(x, [-0.5, 0, 0.5]), axis=1)
    data = pd.DataFrame({"x": x, "provider": (chances.cumsum(axis=1) < rng.random((len(x), 1))).sum(axis=1)})
    cohort = assemble(data, data["provider"], ["x"], [])
    target = {
        "system": targets.of_system(cohort),
        "rows": targets.of_rows("high", cohort, cohort.x[:, 0] > 0.5),
        "means": targets.Target("stated", np.array([0.6]), None),
    }[kind]
    weights = ipw.weigh(cohort, target, Options(), lambda done: None)
    gaps = weights.values * (cohort.x[:, 0] - target.means[0])
    # The sampling error of a weighted mean, which is large where the weights have a long tail.
    assert (np.abs(cohort.sums(gaps)) < 3 * np.sqrt(cohort.sums(gaps**2))).all()
    assert np.abs(cohort.sums(gaps)).max() < 0.1 * np.ptp(cohort.sums(cohort.x[:, 0]) / cohort.sizes)


def test_inverse_probability_weights_refuse_a_provider_with_nobody_like_the_target():
    _, fit = run("ipw", targets.of_rows("b", COHORT, X[:, 3] > 0))
    assert list(fit.status) == ["infeasible"] + ["solved"] * 11 and np.isnan(fit.estimate[0])


def test_the_multinomial_model_is_fitted_once_for_a_cohort(monkeypatch):
    calls = []
    monkeypatch.setitem(vars(COHORT), "_models", {})
    monkeypatch.setattr(ipw, "fit_multinomial", lambda *given: calls.append(1) or fit_multinomial(*given))
    run("ipw"), run("ipw_corrected"), run("ipw_regression", targets.of_system(COHORT))
    assert len(calls) == 1
    run("ipw", leave_to_model=("x2",))
    assert len(calls) == 2


def test_extrapolated_marks_only_gaps_that_matter():
    def marked(values):
        target = targets.of_values("one", COHORT, values)
        weights, fit = run("fixed_effects", target)
        return estimates_table(COHORT, target, weights, Outcome(Y, CONTINUOUS), fit)[
            "extrapolated"
        ].to_numpy()

    assert marked({"c1": "b"})[0] and not marked({"c1": "a"}).any()
    assert list(marked({"c1": "a", "x1": 2.5})) == list(DATA.groupby("provider")["x1"].max() < 2.5)
