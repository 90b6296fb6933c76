"""The meta-regressions and the patient-level model, against metafor and lme4."""

import sys

import numpy as np
import pandas as pd
import pytest

from casemix import InputError
from casemix.api.variation import meta_regression
from casemix.methods.variation.associations import by_hierarchical_model
from casemix.methods.variation.binomial import BinomialDraws
from casemix.methods.variation.characteristics import design_of
from tests.variation import FROM_R, analysis_of, patients, providers

BOTH = {"numeric": ["staff", "public"], "categorical": ["region"]}


def test_the_normal_model_matches_metafor():
    found, expected = meta_regression(providers(), **BOTH), FROM_R["normal"]
    table = found.differences
    assert list(table["level"].fillna("")) == ["", "", "east", "north", "west"]
    for name in ("difference", "sd", "lower", "upper"):
        np.testing.assert_allclose(table[name], expected[name], atol=1e-7)
    negative = np.array(expected["negative"])
    np.testing.assert_allclose(table["probability"], np.maximum(negative, 1 - negative), atol=1e-6)
    assert [found.tau, found.tau_lower, found.tau_upper] == pytest.approx(expected["tau"], abs=1e-4)
    # The classical fit has no prior, and differs by under 1% of a standard deviation.
    assert ((table["difference"] - expected["reml"]).abs() < 0.01 * table["sd"]).all()


@pytest.mark.long
def test_the_binomial_model_matches_lme4s_likelihood_times_the_prior():
    pytest.importorskip("numpyro")
    found = meta_regression(providers(), numeric=["staff", "public"], model="binomial")
    expected, table = FROM_R["binomial"], found.differences
    # Four Monte Carlo errors at 1,600 effective draws.
    assert (np.abs(table["difference"] - expected["difference"]) < 0.1 * table["sd"]).all()
    np.testing.assert_allclose(table["sd"], expected["difference_sd"], rtol=0.07)
    assert found.tau == pytest.approx(expected["mean"][0], abs=0.2 * expected["sd"][0])
    assert found.r_hat <= 1.01 and found.effective_draws >= 400 and found.divergences == 0
    assert not found.notes and "R-hat" in repr(found)


@pytest.mark.parametrize("diagnostics", [(1.05, 900, 0), (1.0, 90, 0), (1.0, 900, 3), (np.nan, np.nan, 0)])
def test_a_doubtful_sample_is_a_warning(diagnostics):
    assert BinomialDraws(*np.zeros((3, 1)), *diagnostics).notes[0].warning


def patient_level(data, outcome, numeric=("x1", "x2")):
    analysis = analysis_of(data, outcome, numeric, ())
    design = design_of(providers().head(20), ["staff", "public"], [])
    found = by_hierarchical_model(
        design, analysis.cohort, np.ones(20, bool), analysis.target, analysis.outcome, 0.95
    )
    return found.differences.iloc[1]


def test_the_patient_level_model_matches_lme4():
    expected = FROM_R["hierarchical"]
    score, event = patient_level(patients(), "score"), patient_level(patients(), "event")
    assert [score["difference"], score["sd"]] == pytest.approx(expected["score"], rel=1e-4)
    assert event["difference"] == pytest.approx(expected["event"], abs=2e-4)
    assert event["difference"] / event["sd"] == pytest.approx(expected["event_z"], rel=0.03)


def test_a_characteristic_that_is_also_a_covariate_has_no_patient_level_effect():
    data = patients().merge(providers()[["provider", "public"]])
    with pytest.raises(InputError, match="covariates determine a provider characteristic"):
        patient_level(data, "score", ("x1", "public"))


def test_order_names_and_units_change_nothing():
    table = providers()
    plain = meta_regression(table, **BOTH).differences
    listed = table.set_index(table.index + 100)[::-1].assign(
        staff=lambda t: 1e6 * t["staff"] + 1e9, region=lambda t: t["region"].replace("east", "zenith")
    )
    estimates = table[["estimate", "se"]].assign(provider=(table.index + 100).astype(str))
    moved = meta_regression(estimates, providers=listed, **BOTH).differences.iloc[[0, 1, 4, 2, 3]]
    np.testing.assert_allclose(moved[["difference", "sd"]], plain[["difference", "sd"]], atol=1e-9)


def test_the_prior_does_not_squeeze_an_outcome_in_large_units():
    table = providers()
    plain = meta_regression(table, **BOTH)
    costs = meta_regression(table.assign(estimate=table["estimate"] * 1e5, se=table["se"] * 1e5), **BOTH)
    assert costs.tau / 1e5 == pytest.approx(plain.tau, rel=0.01)
    np.testing.assert_allclose(costs.differences["sd"] / 1e5, plain.differences["sd"], rtol=0.01)


def test_characteristics_that_determine_each_other_get_no_difference():
    table = providers().assign(private=lambda t: 1 - t["public"], open=1)
    found = meta_regression(table, numeric=["staff", "public", "private", "open"])
    assert list(found.differences["status"]) == ["solved", "unidentified", "unidentified"]
    alone = meta_regression(table, numeric=["staff", "public"]).differences["difference"][0]
    assert list(found.differences["difference"]) == pytest.approx([alone, np.nan, np.nan], nan_ok=True)
    assert "open does not vary" in found.notes[0] and "public, private" in found.notes[1]


def test_a_provider_with_a_missing_characteristic_stays_and_is_counted():
    table = providers()
    table.loc[0, "staff"] = np.nan
    found, without = (meta_regression(each, **BOTH) for each in (table, table[1:]))
    assert "staff is missing for 1 provider" in found.notes[0]
    assert list(found.differences["providers"][:2]) == [39, 40]
    # Its indicator fits it exactly, so it tells nothing of the slopes.
    assert found.differences["difference"][0] == pytest.approx(without.differences["difference"][0], rel=1e-5)


def test_a_level_with_no_events_has_no_binomial_posterior():
    table = providers()
    table.loc[table["region"] == "north", "estimate"] = 0.0
    with pytest.raises(InputError, match="region=north"):
        meta_regression(table, **BOTH, model="binomial")


def test_the_binomial_model_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(InputError, match="'bayes' extra"):
        meta_regression(providers(), **BOTH, model="binomial")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "at least one characteristic"),
        ({"numeric": "staf"}, "Did you mean 'staff'"),
        ({"numeric": "region"}, "list the column as categorical"),
        ({"categorical": "provider"}, "too few"),
        ({"numeric": "staff", "model": "poisson"}, "model"),
        ({"numeric": "staff", "model": "binomial"}, "Divide percentages by 100"),
        ({"numeric": "beds", "providers": pd.DataFrame({"beds": [9]}, ["P01"])}, "lacks 39 providers"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        meta_regression(providers().assign(estimate=lambda t: 100 * t["estimate"]), **arguments)
