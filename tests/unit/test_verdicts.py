"""What a reader is told beside the numbers: remarks, withheld verdicts, and rates on a target."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casemix
from casemix.methods.compare.remarks import remarks
from casemix.methods.compare.tables import tests_table as table_of_tests
from casemix.methods.compare.withheld import Reason, Withheld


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
