"""Providers within groups and over periods, against lme4 and known truths."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

import casemix
from casemix.common.errors import InputError
from casemix.study.periods import Periods
from casemix.synthetic import follow_up
from casemix.synthetic.designs.relations import ROLES, patients
from tests.support import REFERENCE


@pytest.mark.parametrize("outcome", ["amount", "event"])
def test_spreads_and_estimates_agree_with_lme4(outcome):
    data, lme4 = pd.read_csv(REFERENCE / "nested.csv"), json.loads((REFERENCE / "nested.json").read_text())
    plain = {"use_volume": False, "shape": "as_given", "min_patients": 0}
    result = casemix.standardize(
        data, provider="provider", outcome=outcome, numeric=["x"], within="group", **plain
    )
    spreads = [lme4[outcome]["provider_sd"], lme4[outcome]["group_sd"]]
    np.testing.assert_allclose(result.levels["sd"], spreads, rtol=0.05)
    # Our prior has heavier tails and allows for its own error, so estimates are near and not equal.
    for table, name in ((result.smoothed, "providers"), (result.groups, "groups")):
        gaps = (table["estimate"] - lme4[outcome][name]) / ((table["upper"] - table["lower"]) / 3.92)
        assert gaps.abs().max() < 0.5 and gaps.std() < 0.15


def surgeons(own=0.0):
    """Six hospitals of four surgeons. The first hospital is much worse, and `own` is added to surgeon 23."""
    provider = np.repeat(np.arange(24), 250)
    level = 1.0 * (provider < 4) + own * (provider == 23)
    return patients(np.random.default_rng(1), provider, level, "binary").assign(hospital=provider // 4)


def test_equal_surgeons_are_not_blamed_for_their_hospital():
    result = casemix.standardize(surgeons(), **ROLES, within="hospital")
    ranks = result.ranks
    assert list(ranks["flag"][:4]) == ["worse"] * 4 and (ranks["flag_within"] == "").all()
    assert ranks["remark_code"][:4].str.contains("group_explains").all()
    assert list(result.groups["flag"]) == ["worse", *[""] * 5]
    assert result.levels.set_index("level")["share"]["hospital"] > 0.8


def test_the_group_can_be_the_comparison_behind_the_verdict():
    verdicts = casemix.standardize(surgeons(1.0), **ROLES, within="hospital", against="group").ranks[
        "verdict"
    ]
    assert list(verdicts.index[verdicts.isin(["worse", "better"])]) == [23]


def test_a_surgeon_in_two_hospitals_and_a_group_of_one():
    data = surgeons()
    data.loc[data.index[data["provider"] == 5][:100], "hospital"] = 2
    data.loc[data["provider"] == 23, "hospital"] = 9
    result = casemix.standardize(data, **ROLES, within="hospital")
    groups, within = result.groups.set_index("group"), result.ranks["p_value_within"]
    assert groups["n"].sum() == len(data) and list(groups["providers"][["2", "9"]]) == [5, 1]
    assert list(within.index[within.isna()]) == [23] and result.smoothed["estimate"].notna().all()


def test_a_group_is_no_covariate():
    with pytest.raises(InputError, match="keep it in within alone"):
        casemix.standardize(surgeons(), **ROLES, categorical=["hospital"], within="hospital")


def years(levels, size=150):
    """`levels` is (periods, providers), and the national rate falls."""
    period, provider = np.divmod(np.repeat(np.arange(levels.size), size), levels.shape[1])
    data = patients(np.random.default_rng(2), provider, levels[period, provider] - 0.15 * period, "binary")
    return data.assign(year=2020 + period)


def test_earlier_years_sharpen_estimates_and_leave_verdicts_alone():
    truth = np.random.default_rng(0).normal(0, 0.35, 30)
    data = years(np.tile(truth, (4, 1)))
    result = casemix.standardize(data, **ROLES, period="year")
    alone = casemix.standardize(data[data["year"] == 2023], **ROLES)
    pd.testing.assert_series_equal(result.ranks["p_value"], alone.ranks["p_value"])
    closeness = [np.corrcoef(each.smoothed["estimate"], truth)[0, 1] for each in (result, alone)]
    assert closeness[0] > closeness[1] + 0.05
    assert len(result.history) == 120 and (result.changes["flag"] == "").all()


def test_a_good_past_does_not_hide_a_bad_year():
    levels = np.zeros((4, 12))
    levels[:, 0] = [-0.6, -0.4, 0.3, 1.3]
    result = casemix.standardize(years(levels), **ROLES, period="year")
    assert result.ranks["verdict"][0] == "worse"
    assert list(result.changes["flag"]) == ["worse", *[""] * 11]


@pytest.mark.parametrize("kind", ["count", "time"])
def test_other_kinds_of_outcome_have_groups_and_periods(kind):
    rng = np.random.default_rng(3)
    made = follow_up.patients(rng, 12, 240, 0.0)
    made.level[:3] = 0.9
    if kind == "count":
        data, asked = follow_up.counts(rng, made)[0], {"exposure": "days"}
    else:
        data, asked = follow_up.censored(rng, made)[0], {"time": "time", "horizon": 1}
    data = data.assign(hospital=data["provider"] // 3, year=rng.integers(2021, 2024, len(data)))
    roles = {"provider": "provider", "outcome": "y", "numeric": ["x1", "x2"], "better": "lower"}
    result = casemix.standardize(data, **roles, **asked, within="hospital", period="year")
    assert result.groups["estimate"].idxmax() == 0 and (result.ranks["flag_within"] == "").all()
    assert result.history["estimate"].notna().all() and result.history["period"].nunique() == 3


def test_totals_are_smoothed_by_the_years_before():
    rng = np.random.default_rng(4)
    truth = np.exp(rng.normal(0, 0.3, 60))
    totals = pd.DataFrame({"provider": np.tile(np.arange(60), 5), "year": np.repeat(range(2019, 2024), 60)})
    totals = totals.assign(expected=10.0, observed=rng.poisson(10 * np.tile(truth, 5)))
    roles = {"provider": "provider", "observed": "observed", "expected": "expected"}
    errors = [
        np.std(casemix.standardized_ratios(rows, **roles, period="year").smoothed["estimate"] - truth)
        for rows in (totals, totals[totals["year"] == 2023])
    ]
    assert errors[0] < 0.75 * errors[1]


@pytest.mark.parametrize(
    ("settings", "day", "label", "due"),
    [
        ({"starts": "04-01"}, "2024-03-31", "2023/24", "2022"),
        ({"starts": "04-06"}, "2024-04-06", "2024/25", "2023"),
        ({"length": "quarter", "starts": "04-01"}, "2024-01-01", "2023-Q4", "2023-Q3"),
        ({"length": "month"}, "2024-01-31", "2024-01", "2023-12"),
    ],
)
def test_the_calendar(settings, day, label, due):
    calendar = Periods(**settings)
    number = int(calendar.numbers(np.array([day], "datetime64[D]"))[0])
    assert calendar.label(number) == label and calendar.number(calendar.name(number)) == number
    assert calendar.due(date.fromisoformat(day), 1) == due
