"""Indirect standardisation, logistic fixed effects and the hierarchical model."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from casemix import standardize
from casemix.methods.numerics.target_patients import TargetPatients, risk_curve, tilt
from tests.support import REFERENCE

R = json.loads((REFERENCE / "models.json").read_text())
DATA = pd.read_csv(REFERENCE / "models.csv")
X = DATA[["x1", "x2", "g"]].to_numpy(float)
LABELS = pd.factorize(DATA["provider"])[0]


def run(method, outcome="event", data=DATA, **more):
    columns = {"numeric": ["x1", "x2"], "categorical": ["g"], **more}
    return standardize(data, provider="provider", outcome=outcome, method=method, min_patients=0, **columns)


def test_indirect_has_glms_expected_counts_and_exact_limits():
    table = run("indirect").estimates
    assert_allclose(table["expected"], R["glm"]["expected"], rtol=1e-6)
    assert_allclose(table["observed_over_expected_lower"], R["glm"]["lower"], rtol=1e-6)
    assert_allclose(table["observed_over_expected_upper"], R["glm"]["upper"], rtol=1e-6)
    assert_allclose(table["estimate"], table["observed"] / table["expected"] * DATA["event"].mean())
    assert table["estimate"][0] == 0 and table["se"][0] > 0.02 and set(table["basis"]) == {"model"}


def test_indirect_on_an_amount_is_the_mean_residual():
    design = np.column_stack([np.ones(len(X)), X])
    residual = DATA["amount"] - design @ np.linalg.lstsq(design, DATA["amount"])[0]
    table = run("indirect", "amount").estimates
    assert_allclose(table["estimate"], DATA["amount"].mean() + residual.groupby(LABELS).mean())
    assert_allclose(table["observed"] - table["expected"], residual.groupby(LABELS).sum())
    centred = run("indirect", "amount", DATA.assign(amount=DATA["amount"] - 10)).estimates
    assert table["observed_over_expected"].notna().all() and centred["observed_over_expected"].isna().all()


@pytest.mark.parametrize(
    ("method", "more", "words"),
    [
        ("indirect", {"target": DATA["x1"] > 0}, "its own patients"),
        ("logistic_fixed_effects", {"outcome": "amount"}, "binary outcome"),
        ("hierarchical", {"data": DATA[LABELS >= 22]}, "at least 3 providers"),
    ],
)
def test_a_method_that_does_not_apply_says_so(method, more, words):
    result = run(method, bootstrap=5, **more)
    assert result.estimates["estimate"].isna().all() and set(result.estimates["status"]) == {"inapplicable"}
    assert any(words in note for note in result.notes)


@pytest.mark.parametrize("rows", [np.ones(len(X), bool), X[:, 0] > 1])
def test_logistic_models_average_rs_predictions_over_the_target(rows):
    fixed, mixed = np.array(R["provider_glm"]["coefficients"]), R["laplace1"]
    expected = expit(fixed[:22, None] + X[rows] @ fixed[22:]).mean(axis=1)
    assert_allclose(run("logistic_fixed_effects", target=rows).estimates["estimate"][2:], expected, atol=1e-6)
    expected = expit(
        np.array(mixed["modes"]) + mixed["coefficients"][0] + X[rows] @ mixed["coefficients"][1:]
    )
    assert_allclose(run("hierarchical", target=rows).estimates["estimate"], expected.mean(axis=1), atol=1e-4)


def test_one_patient_gets_that_patients_risk_and_a_partial_one_an_average():
    fixed = np.array(R["provider_glm"]["coefficients"])
    whole = run("logistic_fixed_effects", target={"x1": 1.0, "x2": 70, "g": 1})
    assert_allclose(whole.estimates["estimate"][2:], expit(fixed[:22] + fixed[22:] @ [1, 70, 1]), atol=1e-6)
    partial = run("logistic_fixed_effects", target={"x2": 70})
    expected = expit(fixed[:22, None] + X[:, [0, 2]] @ fixed[[22, 24]] + 70 * fixed[23]).mean(axis=1)
    assert_allclose(partial.estimates["estimate"][2:], expected, atol=1e-6)
    assert any("averaged over the cohort's patients" in note for note in partial.notes)


def test_providers_with_one_outcome_are_marked_and_finite():
    table = run("logistic_fixed_effects").estimates
    assert list(table["status"][:3]) == ["relaxed", "relaxed", "solved"]
    assert table["lower"][0] == 0 < table["estimate"][0] < 0.05 < table["upper"][0]
    assert table["lower"][1] < 0.95 < table["estimate"][1] < table["upper"][1] == 1


def test_the_linear_hierarchical_model_is_lmers():
    model, table = R["reml1"], run("hierarchical", "amount").estimates
    fixed = model["coefficients"][0] + X @ model["coefficients"][1:]
    effects = np.ravel(model["modes"])
    assert_allclose(table["estimate"], fixed.mean() + effects, atol=1e-4)
    assert_allclose(
        table["predicted_over_expected"], 1 + effects / pd.Series(fixed).groupby(LABELS).mean(), 1e-5
    )


@pytest.mark.parametrize("method", ["logistic_fixed_effects", "hierarchical"])
def test_a_target_of_patients_who_never_had_the_event_is_refused(method):
    data = DATA.assign(g=DATA["g"].mask((DATA["event"] == 0) & (DATA.index % 30 == 0), 2))
    everyone = run(method, data=data, bootstrap=100)
    assert any("all had the same outcome" in note for note in everyone.notes)
    assert (everyone.estimates["bootstrap_se"] < 2 * everyone.estimates["se"]).all()
    assert set(run(method, data=data, target={"g": 2}).estimates["status"]) == {"unidentified"}


@pytest.mark.parametrize("method", ["logistic_fixed_effects", "fixed_effects", "pooled", "ipw_corrected"])
def test_a_covariate_of_the_provider_cannot_be_adjusted_for(method):
    result = run(method, data=DATA.assign(urban=LABELS % 2), categorical=["g", "urban"])
    assert set(result.estimates["status"]) == {"unidentified"} and result.estimates["se"].isna().all()
    assert any("urban" in note for note in result.notes)


def test_the_risk_curve_equals_the_sum_over_patients():
    rng = np.random.default_rng(0)
    x, slopes, intercepts = rng.normal(size=(5000, 3)), np.array([2.0, -1, 0.1]), np.linspace(-12, 6, 30)
    shares = rng.dirichlet(np.ones(5000))
    curve, p = risk_curve(TargetPatients(x, shares), slopes), expit(intercepts[:, None] + x @ slopes)
    steepness, centres = curve.derivatives(intercepts)
    assert len(curve.nodes) < 400
    assert_allclose(curve.rates(intercepts), p @ shares, atol=1e-7)
    assert_allclose(steepness[:, None] * centres, (p * (1 - p) * shares) @ x, atol=1e-7)


def test_a_tilt_reaches_means_inside_and_on_the_edge():
    for means in ([0.5, 55, 0.2], [0.5, 55, 1.0]):
        assert_allclose(tilt(X, np.array(means)) @ X, means, atol=1e-4)
