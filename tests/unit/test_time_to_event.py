"""Times to an event, against R's survival and cmprsk, and against known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from casemix import standardize
from casemix.common.errors import InputError
from casemix.methods.core import Groups
from casemix.methods.core.families.time_to_event import Risk
from casemix.methods.core.follow_up import FollowUp
from casemix.methods.numerics.pseudo_outcomes import Cause, Transformation
from casemix.methods.standardize.survival import survival_outputs
from casemix.synthetic import follow_up
from tests.support import REFERENCE

PATIENTS = pd.read_csv(REFERENCE / "kinds_patients.csv")
R = {
    name: rows["value"].to_numpy()
    for name, rows in pd.read_csv(REFERENCE / "kinds_results.csv").groupby("name")
}
COVARIATES = {"numeric": ["x1"], "categorical": ["c1"]}
NUMBERS = ["estimate", "se", "lower", "upper"]


def run(data=PATIENTS, **arguments):
    given = {
        "provider": "provider",
        "outcome": "status",
        "time": "time",
        "horizon": 30,
        "event": [1],
        **COVARIATES,
    }
    return standardize(data, **given | arguments)


def tables(result):
    return {
        name: table for each in survival_outputs([result._analysis]) for name, table in each.tables.items()
    }


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("kaplan_meier", {}),
        ("restricted_mean", {"type": "restricted_mean"}),
        ("aalen_johansen", {"competing": 2}),
    ],
)
def test_raw_results_are_rs_and_so_are_the_weighted_ones_without_covariates(name, arguments):
    table = run(numeric=[], categorical=[], **arguments).estimates
    assert_allclose(table["raw"], R[name], rtol=1e-8)
    assert_allclose(table["estimate"], R[name], rtol=1e-8)


def test_cox_and_the_two_stage_ratio_are_rs():
    assert_allclose(run(method="cox").estimates["estimate"], R["cox"], atol=1e-6)
    assert_allclose(run(method="cox", type="survival").estimates["estimate"], 1 - R["cox"], atol=1e-6)
    assert_allclose(
        run(method="cox", type="restricted_mean").estimates["estimate"], R["cox_restricted_mean"], rtol=1e-6
    )
    ratios = run(method="indirect")
    assert_allclose(ratios.estimates["expected"], R["expected"], rtol=1e-6)
    assert_allclose(ratios.funnel.providers["expected"], R["expected"], rtol=1e-6)
    assert_allclose(tables(ratios)["hazard_checks"]["statistic"][1:], R["zph"], rtol=1e-5)


def test_cox_for_one_patient_has_rs_standard_error():
    result = run(method="cox", target={"x1": 1, "c1": "b"}, bootstrap=1500)
    assert_allclose(result.estimates["estimate"], R["cox_patient"], atol=1e-6)
    assert_allclose(result.estimates["bootstrap_se"], R["cox_patient_se"], rtol=0.08)


def test_with_competing_events_cox_is_fine_and_grays_model():
    whole = run(method="cox", competing=2, outcome="whole_status", time="whole_time")
    assert_allclose(whole.estimates["estimate"], R["fine_gray_uncensored"], atol=1e-5)
    # cmprsk takes censoring to be the same for everyone, and casemix does not.
    assert_allclose(run(method="cox", competing=2).estimates["estimate"], R["fine_gray"], atol=0.01)
    assert (run(method="cox").estimates["estimate"] > R["fine_gray"] + 0.02).all()


@pytest.mark.parametrize(
    "method",
    ["layered", "sbw", "sbw_signed", "penalized", "ipw", "ipw_corrected", "ipw_regression", "adaptive"],
)
def test_with_nobody_censored_the_result_is_the_binary_one(method):
    data = PATIENTS.assign(y=(PATIENTS["whole_time"] <= 30) * 1, ended=1)
    timed = run(data, outcome="ended", time="whole_time", method=method).estimates
    binary = standardize(data, provider="provider", outcome="y", **COVARIATES, method=method).estimates
    assert_allclose(timed[[*NUMBERS, "raw"]], binary[[*NUMBERS, "raw"]], rtol=1e-10)


@pytest.mark.parametrize("right", ["censoring", "event", "neither"])
def test_one_right_model_is_enough(right):
    rng, n = np.random.default_rng(0), 40_000
    x = rng.normal(size=(n, 1))
    event, lost = (rng.exponential(size=n) / (rate * np.exp(0.7 * x[:, 0])) for rate in (0.5, 0.8))
    times = FollowUp(np.minimum(event, lost), (event <= lost) * 1, np.inf).until(1.0)
    groups = Groups.of_sizes(np.array([n]))
    good, bad = (Transformation.fitted(x * seen, times, groups) for seen in (1, 0))
    risks, cause = (
        (good if right == "censoring" else bad).loss_risks,
        (good if right == "event" else bad).event,
    )
    y = Transformation(times, groups, risks, cause, Cause.fitted(x, times, groups, 2))(Risk(1.0)).y
    assert (abs(y.mean() - (event <= 1).mean()) < 0.008) == (right != "neither")


def test_intervals_cover_under_censoring_that_differs_by_provider_and_patient():
    rng = np.random.default_rng(3)
    data, truth = follow_up.censored(rng, follow_up.patients(rng, 200, 100, 0.3), proportional=False)
    table = (
        standardize(data, **follow_up.COLUMNS, time="time", horizon=1)
        .estimates.assign(truth=truth)
        .dropna(subset="estimate")
    )
    assert 0.35 < table["censored"].sum() / table["n"].sum() < 0.45 and len(table) > 190
    assert abs((table["estimate"] - table["truth"]).mean()) < 0.01
    assert 0.91 < table["truth"].between(table["lower"], table["upper"]).mean() < 0.985


@pytest.mark.parametrize("method", ["layered", "cox", "indirect"])
def test_a_provider_with_short_follow_up_gets_a_reason(method):
    cut = (PATIENTS["provider"] == 2) & (PATIENTS["time"] > 12)
    result = run(
        PATIENTS.assign(time=PATIENTS["time"].mask(cut, 12), status=PATIENTS["status"].mask(cut, 0)),
        method=method,
        bootstrap=5,
    )
    assert result.estimates["estimate"].isna().tolist() == [False, True, False, False, False, False]
    assert "beyond 12" in result.estimates["reason"][1] and result.draws["2"].isna().all()
    if method == "cox":
        assert (
            result.smoothed["estimate"].isna().tolist()
            == result.ranks["p_value"].isna().tolist()
            == [False, True, *[False] * 4]
        )


@pytest.mark.parametrize(
    ("method", "kind"),
    [("layered", "risk"), ("cox", "survival"), ("adaptive", "risk"), ("hierarchical", "risk")],
)
def test_a_curve_is_monotone_and_ends_at_the_estimate(method, kind):
    result = run(method=method, type=kind)
    curves = tables(result)["survival_curves"].pivot(index="provider", columns="time", values="estimate")
    assert_allclose(curves[30], result.estimates["estimate"], atol=5e-4)
    assert (np.diff(curves) * (1 if kind == "risk" else -1) >= 0).all()
    if method == "layered":
        assert_allclose(curves[15], run(horizon=15).estimates["estimate"], atol=0.02)
    draw = pickle.loads(pickle.dumps(result._analysis.fit.redraw))(np.random.default_rng(0))
    assert np.abs((draw - result.estimates["estimate"]) / result.estimates["se"]).max() < 4


def test_providers_whose_events_come_early_fail_the_check_of_proportional_hazards():
    def p(proportional):
        rng = np.random.default_rng(1)
        data = follow_up.censored(rng, follow_up.patients(rng, 20, 150, 0.3), proportional)[0]
        return tables(standardize(data, **follow_up.COLUMNS, time="time", horizon=1, method="cox"))[
            "hazard_checks"
        ]["p_value"][0]

    assert p(False) < 0.001 and p(True) > 0.05


def test_order_and_units_change_nothing():
    other = PATIENTS.sample(frac=1, random_state=0).assign(
        time=lambda d: d["time"] / 7, x1=lambda d: 5 - 9 * d["x1"]
    )
    for method in ("layered", "cox"):
        first, second = (
            run(method=method, competing=2),
            run(other, method=method, competing=2, horizon=30 / 7),
        )
        assert_allclose(first.estimates[NUMBERS], second.estimates[NUMBERS], atol=1e-7)


def test_for_survival_a_higher_hazard_is_worse():
    risk, survival = run(better="lower"), run(type="survival", better="higher")
    assert_allclose(risk.estimates["estimate"], 1 - survival.estimates["estimate"], atol=1e-9)
    assert risk.ranks["direction"].tolist() == survival.ranks["direction"].tolist()
    assert risk.smoothed["rank"].tolist() == survival.smoothed["rank"].tolist()


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"time": lambda d: d["time"] - 2}, {}, "times of 0 or more"),
        (
            {"time": lambda d: d["time"].clip(upper=20), "status": lambda d: (d["time"] < 20) * 1},
            {},
            "beyond all follow-up",
        ),
        ({}, {"horizon": None}, "time needs horizon"),
        ({}, {"time": None}, "need time"),
        ({}, {"event": None}, "competing"),
        ({}, {"event": 1}, "competing"),
        ({}, {"competing": [1, 2]}, "both the event and a competing"),
        ({}, {"competing": 2, "type": "survival"}, "cumulative incidence"),
        ({}, {"numeric": ["time"]}, "cannot also be a covariate"),
    ],
)
def test_bad_input_is_named(changes, arguments, message):
    with pytest.raises(InputError, match=message):
        run(PATIENTS.assign(**changes), **arguments)


def test_an_event_with_no_time_is_a_counted_exclusion():
    untimed = PATIENTS.index[PATIENTS["status"] == 1][:3]
    result = run(PATIENTS.assign(time=PATIENTS["time"].mask(PATIENTS.index.isin(untimed))))
    assert list(result.exclusions.index) == list(untimed)
    assert any("an event and no time" in note and note.endswith("3.") for note in result.notes)


@pytest.mark.parametrize("method", ["indirect", "hierarchical"])
def test_survival_says_that_its_totals_count_events(method):
    risk, survival = (run(method=method, type=kind) for kind in ("risk", "survival"))
    assert_allclose(survival.estimates["observed"], risk.estimates["observed"])
    assert [any("lower survival" in note for note in each.notes) for each in (risk, survival)] == [
        False,
        True,
    ]


def test_expected_deaths_are_those_that_the_patients_would_have_had():
    """Where half of the patients die, a good provider's long lives would inflate the log-rank expectation."""
    rng = np.random.default_rng(9)
    provider = np.repeat(np.arange(20), 400)
    death = rng.exponential(np.where(provider == 0, 5.0, 1.0) / np.log(2))
    left = np.where((provider == 1) & (rng.random(8000) < 0.5), 0.01, 2.0)
    data = pd.DataFrame({"provider": provider, "time": np.minimum(death, left), "y": death < left})
    expected = standardize(data, provider="provider", outcome="y", time="time", horizon=1).ranks["expected"]
    assert expected[0] == pytest.approx(0.48 * 400, rel=0.04) and expected[0] == pytest.approx(expected[2])
    assert expected[1] == pytest.approx(0.48 * 200, rel=0.1)
