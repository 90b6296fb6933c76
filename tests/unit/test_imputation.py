"""Blank covariates, against R's mice, the complete data and known truths."""

import numpy as np
import pandas as pd
import pytest

import casemix
from casemix.methods.compare.withheld import Reason
from casemix.methods.model.storage import stored_imputation
from casemix.methods.standardize import outputs
from casemix.study.schema import as_it_ran
from casemix.synthetic.designs import gaps
from tests.support import REFERENCE

ROLES = {"provider": "provider", "outcome": "died", "numeric": ["age"], "categorical": ["state"]}


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(REFERENCE / "imputation_patients.csv")


@pytest.fixture(scope="module")
def result(data):
    return casemix.standardize(data, **ROLES, shape="as_given")


def test_expected_totals_and_their_spread_agree_with_mice(data, result):
    mice, risk = pd.read_csv(REFERENCE / "imputation_results.csv"), result._analysis.risk
    assert (abs(result._analysis.plain_tests.expected - mice["expected"]) < mice["sd"]).all()
    totals = pd.DataFrame(risk.imputed.changes).groupby(risk.cohort.labels[risk.imputed.rows]).sum()
    # Its spread also holds the error of the slopes, which our tests allow for elsewhere.
    assert 0.7 < (totals.std(axis="columns") / mice["sd"]).mean() < 1.1
    marked = casemix.standardize(data, **ROLES, shape="as_given", blank_as_level=True)
    assert ((marked.ranks["expected"] - mice["expected"]).abs() > 2 * mice["sd"]).sum() >= 3


def test_the_variance_between_draws_widens_the_test(result):
    tests = result._analysis.plain_tests
    widening = tests.plain.dispersion - 1
    mice = pd.read_csv(REFERENCE / "imputation_results.csv")
    by_rubin = mice["sd"] ** 2 / tests.risk.cohort.sums(tests.risk.information(tests.risk.score))
    assert widening[:3].min() > widening[3:].max() > 0
    assert widening.sum() == pytest.approx(by_rubin.sum(), rel=0.45)


def test_only_the_seed_changes_the_draws(data, result):
    shuffled = data.sample(frac=1, random_state=0)
    renamed = shuffled.assign(
        age=shuffled["age"] * 12, state=shuffled["state"].map({"a": "z", "d": "y", "u": "x"})
    )
    again = casemix.standardize(renamed, **ROLES, shape="as_given")
    np.testing.assert_allclose(again.ranks["expected"], result.ranks["expected"], rtol=1e-6)
    other = casemix.standardize(data, **ROLES, shape="as_given", seed=1)
    assert not np.allclose(other.ranks["expected"], result.ranks["expected"], rtol=1e-4)


def test_weights_never_see_the_outcome(data, result):
    flipped = casemix.standardize(data.assign(died=data["died"].to_numpy()[::-1]), **ROLES)
    np.testing.assert_allclose(flipped.weights, result.weights, atol=1e-9)


def test_nothing_is_imputed_without_blanks_or_for_a_blank_that_means_something(data):
    assert casemix.standardize(data.dropna(), **ROLES)._analysis.model.imputation is None
    staged = data.dropna(subset="age")
    kept = casemix.standardize(staged, **ROLES, blank_as_level=["state"])
    named = casemix.standardize(staged.fillna({"state": "unknown"}), **ROLES)
    np.testing.assert_allclose(kept.ranks["expected"], named.ranks["expected"], rtol=1e-6)
    with pytest.raises(casemix.InputError, match=r"blank_as_level: 'stat' is not a covariate.*'state'"):
        casemix.standardize(data, **ROLES, blank_as_level=["stat"])


@pytest.mark.parametrize("role", ["numeric", "categorical"])
def test_a_box_that_is_ticked_or_empty_is_not_imputed(data, role):
    ticked = data.assign(awake=np.where(data["state"] == "a", 1, np.nan))
    roles = {"provider": "provider", "outcome": "died", role: ["awake"]}
    found, filled = (casemix.standardize(each, **roles) for each in (ticked, ticked.fillna({"awake": 0})))
    np.testing.assert_allclose(found.ranks["expected"], filled.ranks["expected"], rtol=1e-6)


def test_a_rerun_of_an_older_study_imputes_nothing_and_keeps_to_its_baseline():
    older = as_it_ran({"covariates": {"numeric": ["age"]}, "monitoring": {"odds_ratio": 2}})
    assert older["covariates"]["blank_as_level"] is True and older["monitoring"]["against"] == "baseline"
    newer = as_it_ran({"covariates": {"blank_as_level": False}, "monitoring": {"against": "peers"}})
    assert newer["covariates"]["blank_as_level"] is False and newer["monitoring"]["against"] == "peers"


@pytest.mark.parametrize("kind", ["binary", "cost", "count", "time"])
def test_every_kind_of_outcome_expects_what_the_complete_data_do(kind):
    rng = np.random.default_rng(1)
    whole, outcome = gaps.patients(rng, kind, 1.5 * gaps.OUTLIER[kind])
    blank = (whole["provider"] < 2) & (rng.random(len(whole)) < 0.4)
    found = gaps.analysed(whole.assign(state=whole["state"].mask(blank)), outcome)
    complete = gaps.analysed(whole, outcome)
    np.testing.assert_allclose(found.tests.expected, complete.tests.expected, rtol=0.12)
    assert found.flags["flag"][0] == "worse" and found.flags["flag"].equals(complete.flags["flag"])


def test_a_flag_that_comes_from_leaving_the_mild_blank_is_withheld():
    rng = np.random.default_rng(2)
    whole, outcome = gaps.patients(rng, "binary", size=500)
    blank = (whole["provider"] == 0) & (whole["state"] == "alert") & (rng.random(len(whole)) < 0.9)
    found = gaps.analysed(whole.assign(state=whole["state"].mask(blank)), outcome)
    assert found.plain_tests.q_values[0] < 0.05
    assert list(found.withheld.codes[:2]) == [Reason.CONTRADICTED, ""]
    assert (found.flags["flag"] == "").all() and pd.isna(found.best.table["rank"][0])


def test_features_of_blanks_refuse_no_provider_and_a_providers_trait_still_does(data):
    asked = {"features": {"interactions": [["age", "state"]]}, "target": {"age": 80}}
    plain, rich = (
        casemix.standardize(data, **ROLES, target={"age": 80}),
        casemix.standardize(data, **ROLES, **asked),
    )
    assert plain.smoothed["estimate"].between(rich.smoothed["lower"], rich.smoothed["upper"]).all()
    with_trait = ROLES | {"numeric": ["age", "beds"]}
    confounded = casemix.standardize(data.assign(beds=100 * (data["provider"] > 5)), **with_trait)
    assert confounded.smoothed["estimate"].isna().all()


def test_held_out_patients_do_not_take_the_draws_of_others(result):
    model, x = result._analysis.model, result._analysis.cohort.x
    np.testing.assert_allclose(model.scores(x[::-1])[::-1], model.scores(x))


def test_the_stored_model_answers_for_a_patient_with_or_without_blanks(data):
    her = casemix.standardize(data, **ROLES, target={"age": 80})
    analysis, tables = her._analysis, outputs.model(her._analysis).tables
    stored = tables["model_arrays"], tables["model_numbers"]["number"].to_numpy()
    restored = stored_imputation(*stored, analysis.cohort)
    np.testing.assert_array_equal(restored.cohort.x, analysis.model.filled.x)
    asked = her.ask({"age": 80}).sort_index()
    np.testing.assert_allclose(asked[["lower", "upper"]], her.smoothed[["lower", "upper"]], rtol=1e-8)
    # The cohort's means are blank in part, and become those of the imputed cohort.
    means = analysis.cohort.x.mean(axis=0, keepdims=True)
    np.testing.assert_allclose(restored.of_target(means)[0], analysis.model.filled.x.mean(axis=0), atol=1e-9)
