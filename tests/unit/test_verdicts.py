"""What a reader is told beside the numbers: remarks, withheld verdicts, and rates on a target."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

import casemix
from casemix.methods.compare.provider_tests import false_discovery_rates
from casemix.methods.compare.remarks import conflicts, remarks
from casemix.methods.compare.tables import tests_table as table_of_tests
from casemix.methods.compare.withheld import Reason, Withheld
from casemix.methods.standardize.event_totals import band_analysis


def of_counts(cells, **arguments):
    """A result for providers with these events and patients."""
    rows = [(f"P{j:02}", int(k < events)) for j, (events, n) in enumerate(cells) for k in range(n)]
    data = pd.DataFrame(rows, columns=["provider", "y"])
    return casemix.standardize(data, provider="provider", outcome="y", better="lower", **arguments)


def test_a_provider_whose_verdict_is_withheld_is_not_flagged_signalled_or_extreme():
    tests = of_counts([(120, 200)] + [(38 + j % 5, 200) for j in range(29)])._analysis.tests
    columns = ["flag", "signal", "extreme"]
    assert list(table_of_tests(tests, Withheld.none(30), 0.05).loc[0, columns]) == ["worse", "alarm", True]
    withheld = Withheld.none(30).adding(np.arange(30) == 0, Reason.OWN_MISSING)
    assert list(table_of_tests(tests, withheld, 0.05).loc[0, columns]) == ["", "", False]


@pytest.mark.parametrize(
    ("by_method", "best", "deviate", "flag", "signal", "codes"),
    [
        (0.8, 0.8, 4, "worse", "alarm", ""),
        (0.2, 0.2, -4, "better", "alarm", ""),
        (0.2, 0.8, 4, "worse", "alarm", "method_opposite"),
        (0.8, 0.2, 4, "worse", "alarm", "other_patients"),
        (0.55, 0.55, 2.2, "", "alert", "among_many"),
        (0.8, 0.55, 1, "", "", "method_clear"),
        (0.55, 0.8, 1, "", "", "borrowed"),
        (0.45, 0.45, 1, "", "", ""),
    ],
)
def test_a_remark_is_made_only_where_the_figures_disagree(by_method, best, deviate, flag, signal, codes):
    def result(value):
        return pd.DataFrame({"estimate": [value], "lower": value - 0.1, "upper": value + 0.1})

    flags = pd.DataFrame({"flag": [flag], "signal": signal, "withheld_code": ""})
    found = remarks(result(by_method).assign(ess=50, n=50), flags, np.array([deviate]), result(best), 0.5, {})
    assert found["remark_code"].item() == codes
    assert bool(found["remark"].item()) == bool(codes)


@pytest.mark.parametrize("method", ["layered", "sbw"])
def test_a_rate_on_a_target_weights_each_kind_of_patient_by_its_time_at_risk(method):
    rng = np.random.default_rng(0)
    provider = np.repeat(np.arange(4), 400)
    sick = rng.random(1600) < np.array([0.2, 0.4, 0.6, 0.8])[provider]
    # The sick stay ten times as long, and have five times the rate.
    days = np.where(sick, 100, 10)
    data = pd.DataFrame(
        {"provider": provider, "sick": sick, "days": days, "y": days * np.where(sick, 0.5, 0.1)}
    )
    data["y"] += rng.integers(-1, 2, 1600)
    result = casemix.standardize(
        data,
        provider="provider",
        outcome="y",
        categorical=["sick"],
        exposure="days",
        method=method,
        tolerance=0,
    )
    rates = data.groupby(["provider", "sick"]).sum().eval("y / days").unstack()
    shares = data.groupby("sick")["days"].sum() / data["days"].sum()
    assert_allclose(result.estimates["estimate"], rates @ shares, rtol=1e-6)


def test_q_values_are_those_of_benjamini_and_hochberg():
    p_values = np.array([0.011, 0.012, 0.013, 0.2, 0.021, 0.9])
    assert_allclose(false_discovery_rates(p_values), false_discovery_control(p_values))


def test_a_conflict_allows_for_the_number_of_providers():
    estimates = pd.DataFrame({"estimate": np.zeros(40), "se": 1.0, "lower": -1.96, "upper": 1.96})
    best = pd.DataFrame({"estimate": [4.0, 2.3, *[0.0] * 38]})
    assert list(np.flatnonzero(conflicts(estimates, best, 0.95, 0.05))) == [0]


@pytest.mark.parametrize("better", ["lower", "higher"])
def test_ranks_and_the_chances_of_a_fifth_follow_the_better_side(better):
    data = pd.DataFrame({"provider": np.repeat(range(10), 40)})
    data["y"] = data["provider"] + np.random.default_rng(0).normal(0, 0.1, 400)
    result = casemix.standardize(data, provider="provider", outcome="y", better=better)
    order = slice(None, None, 1 if better == "lower" else -1)
    assert list(result.smoothed["rank"][order]) == list(range(1, 11))
    assert list(result.ranks["chance_top"][order]) == [1, 1, *[0] * 8]
    assert list(result.ranks["chance_bottom"][order]) == [*[0] * 8, 1, 1]


def test_a_rule_that_counts_the_absence_of_a_common_event_turns_better_round():
    analysis = of_counts([(170 + j, 200) for j in range(10)])._analysis
    assert band_analysis(analysis, "poisson").tables["ratio_summary"]["better"].item() == "higher"


def test_a_count_s_variance_follows_its_overdispersion():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"provider": np.repeat(range(20), 300), "y": rng.negative_binomial(2, 1 / 3, 6000)})
    result = casemix.standardize(data, provider="provider", outcome="y", type="count")
    # A mean of 4 has a variance of 4 + 4² / 2.
    assert result._analysis.outcome.inflation.mean() == pytest.approx(12 / 4, rel=0.1)
