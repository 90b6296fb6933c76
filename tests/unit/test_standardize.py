import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import casemix
from casemix.methods.core import LinearMap, Outcome
from casemix.methods.core.families.binary import BINARY, wilson
from casemix.methods.core.fit import closed_form
from casemix.methods.standardize.intervals import pooled_fit
from casemix.synthetic.designs import coverage
from casemix.synthetic.designs.plan import Plan
from tests.support import REFERENCE, ROOT, SMALL, small_data


@pytest.fixture
def frozen():
    return pd.read_csv(REFERENCE / "weights_patients.csv")


@pytest.mark.parametrize("solver", ["newton", "clarabel"])
@pytest.mark.parametrize("method", ["sbw", "penalized", "layered"])
def test_estimates_match_quadprog_and_lm(frozen, method, solver):
    found = casemix.standardize(frozen, **SMALL, method=method, solver=solver).estimates
    np.testing.assert_allclose(
        found["estimate"], pd.read_csv(REFERENCE / "weights_results.csv")[method], atol=1e-6
    )


def test_an_infeasible_provider_is_told_why_and_what_would_do(frozen):
    row = casemix.standardize(frozen, **SMALL, method="sbw").estimates.set_index("provider").loc["2"]
    assert row["status"] == "infeasible" and "c1=c" in row["reason"] and row["null_cases"] == "c1=c"
    for change, status in ((1e-6, "solved"), (-1e-6, "infeasible")):
        again = casemix.standardize(
            frozen, **SMALL, method="sbw", tolerance=row["smallest_tolerance"] + change
        )
        assert again.estimates["status"][1] == status


def test_layered_says_which_estimates_rest_on_the_model(frozen):
    found = casemix.standardize(frozen, **SMALL).estimates.set_index("provider")
    assert list(found.index[found["basis"] == "model"]) == ["2", "4"]
    assert list(found.index[found["status"] == "relaxed"]) == ["2", "4"]


def test_columns_can_be_left_to_the_model_everywhere_or_only_where_null(frozen):
    def unweighted(**options):
        balance = casemix.standardize(frozen, **SMALL, **options).balance
        return balance[~balance["weighted"]].groupby("column")["provider"].agg("".join).to_dict()

    assert unweighted() == {"c1=c": "123456"}
    assert unweighted(null_cases="own", leave_to_model=["x2"]) == {"c1=c": "2", "x2": "123456"}


def test_weights_lie_on_the_data_and_every_patient_is_weighted_or_excluded():
    data = small_data().set_axis(pd.Index(range(len(small_data()))) % 50)
    data.iloc[:3, data.columns.get_loc("y")] = np.nan
    data.iloc[3:5, data.columns.get_loc("provider")] = None
    data.iloc[5:9, data.columns.get_loc("provider")] = "tiny"
    found = casemix.standardize(data, **SMALL, method="penalized")
    reasons = found.exclusions["reason"].value_counts().to_dict()
    assert reasons == {"provider too small": 4, "outcome missing": 3, "no provider": 2}
    assert found.weights.index.equals(data.index) and found.weights.isna().sum() == 9
    by_hand = (
        pd.Series(found.weights.to_numpy() * data["y"].to_numpy()).groupby(data["provider"].to_numpy()).sum()
    )
    np.testing.assert_allclose(found.estimates["estimate"], by_hand.drop("tiny"))


def test_constant_and_collinear_covariates_are_noted_and_change_nothing():
    data = small_data().assign(same=3.0, twice=lambda d: 2 * d["x1"])
    found = casemix.standardize(data, **{**SMALL, "numeric": ["x1", "x2", "same", "twice"]})
    np.testing.assert_allclose(
        found.estimates["estimate"], casemix.standardize(data, **SMALL).estimates["estimate"]
    )
    assert "same is the same for every patient" in str(found) and "collinear: x1, twice" in str(found)


def test_a_provider_with_no_events_has_an_interval_of_positive_width():
    data = small_data(event_rate=0.07)
    data.loc[data["provider"] == "P0001", "y"] = 0
    for method in ("sbw", "penalized", "layered"):
        row = casemix.standardize(data, **SMALL, method=method, bootstrap=100).estimates.iloc[0]
        assert row["upper"] - row["lower"] > 0.02 and row["bootstrap_upper"] > row["bootstrap_lower"]


@pytest.mark.filterwarnings("error")
def test_events_only_among_patients_with_no_weight_give_no_interval():
    linear = LinearMap(
        np.array([0, 4]), np.array([1, 1, 1, 0]) / 3, np.ones((1, 1)), np.array([[0, 0, 0, 1.0]])
    )
    y, within = np.array([0, 0, 0, 1.0]), np.array([[-1.0], [0], [1], [2]]) / 10
    found = pooled_fit(linear, within, closed_form(linear.w, linear.gaps != 0), Outcome(y, BINARY), 0.95)
    assert np.isnan(found.lower).all() and found.notes[0].warning


def test_implied_weights_give_the_estimate_and_balance_every_column():
    data = small_data().sample(frac=1, random_state=0)
    result = casemix.standardize(data, **SMALL)
    weights = result.implied_weights("P0003")
    assert weights @ data["y"] == pytest.approx(result.estimates["estimate"][2])
    np.testing.assert_allclose(weights @ data[["x1", "x2"]], data[["x1", "x2"]].mean())
    np.testing.assert_allclose(weights.groupby(data["provider"]).sum(), np.eye(12)[2], atol=1e-9)


def test_wilson_matches_scipy():
    for events in (0, 3, 40):
        found = wilson(np.array(events / 40), np.array(1.959963984540054**2 / 40))
        np.testing.assert_allclose(found, binomtest(events, 40).proportion_ci(method="wilson"), atol=1e-12)


def test_without_covariates_the_standard_error_is_that_of_one_way_anova():
    data = small_data(event_rate=None)
    found = casemix.standardize(data, provider="provider", outcome="y").estimates
    residuals = data["y"] - data.groupby("provider")["y"].transform("mean")
    np.testing.assert_allclose(found["se"], np.sqrt((residuals**2).sum() / (len(data) - 12) / found["n"]))


def test_intervals_cover_the_truth():
    asked = {"table": ["default"], "outcome": ["continuous", "25%", "7%"], "target": ["system"]}
    ((_, table),) = coverage.simulate(Plan(replicates=12, only=asked))
    assert table["coverage"].between(0.935, 0.97).all() and (table["under_50"] >= 0.92).all()


@pytest.mark.parametrize("scheme", ["outcomes", "patients"])
def test_bootstrap_spread_agrees_with_the_standard_error(scheme):
    found = casemix.standardize(small_data(event_rate=None), **SMALL, bootstrap=200, scheme=scheme).estimates
    assert (found["bootstrap_se"] / found["se"]).median() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("rate", "warned"), [(0.05, True), (0.4, False), (0.95, True)])
def test_resampling_rare_events_is_warned_of(rate, warned):
    notes = casemix.standardize(small_data(event_rate=rate), **SMALL, bootstrap=5, scheme="patients").notes
    assert any("too few events" in note for note in notes) == warned


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcome": "Y"}, "Did you mean 'y'"),
        ({"numeric": ["x1", "y"]}, "listed as outcome and again as numeric"),
        ({"numeric": ["c1"], "categorical": []}, "must hold finite numbers"),
        ({"method": "layerd"}, "Did you mean 'layered'"),
        ({"min_patients": 10_000}, "No provider is large enough"),
        ({"tolerance": -1}, "tolerance"),
    ],
)
def test_bad_arguments_name_their_cause(change, message):
    with pytest.raises(casemix.InputError, match=message):
        casemix.standardize(small_data(), **SMALL | change)


def test_results_are_frozen_and_display_text_as_text():
    found = casemix.standardize(small_data().replace({"provider": {"P0001": "<b>"}}), **SMALL)
    assert "&lt;b&gt;" in found._repr_html_() and "<b>" not in found._repr_html_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.weights = None


def test_notebook_functions_load_no_pipeline_library():
    code = "import sys; from casemix import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert not {"prefect", "great_expectations", "duckdb"} & set(loaded.stdout.split())


def test_mosek_when_absent_gives_a_plain_message(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(casemix.InputError, match=r"needs the 'mosek' extra"):
        casemix.standardize(small_data(), **SMALL, solver="mosek")


def test_mosek_without_a_licence_says_so_and_breaks_nothing_else(frozen, monkeypatch, tmp_path):
    pytest.importorskip("mosek")
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "none.lic"))
    with pytest.raises(casemix.InputError, match="no usable licence"):
        casemix.standardize(frozen, **SMALL, solver="mosek")
    assert casemix.standardize(frozen, **SMALL, solver="clarabel").estimates["estimate"].notna().all()
