"""The CUSUM against a plain loop, and its limits against an independent simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import expit

from casemix import InputError, monitor
from casemix.synthetic.designs.monitoring import patients, signalling
from tests.support import DATA, needs_data

ROLES = {"provider": "provider", "outcome": "event", "date": "day"}


def made(providers=3, size=200, ratio=1, seed=0, censored=False):
    return patients(np.random.default_rng(seed), np.full(providers, size), ratio, censored)


def share_signalling(result):
    return (result.providers["signals"] > 0).mean()


def test_sums_and_signals_follow_steiner_and_restart():
    data = made(1, 600, 3).assign(day=range(600))
    result = monitor(data, **ROLES, expected="risk")
    limit, total, sums, days = result.chart["limit"].iloc[0], 0, [], []
    for row in data.itertuples():
        total = max(0, total + row.event * np.log(2) - np.log(1 + row.risk))
        sums.append(total)
        if total >= limit:
            total, days = 0, [*days, row.day]
    assert result.chart["cusum"].tolist() == pytest.approx(sums) and result.signals["date"].tolist() == days
    assert len(days) > 2 and np.allclose(result.chart["vlad"], (data["risk"] - data["event"]).cumsum())


@pytest.mark.parametrize("ratio", [2, 0.5])
def test_the_limit_holds_its_rate_under_numpys_own_random_numbers(ratio):
    data, rng = made(1, 300).assign(day=range(300)), np.random.default_rng(9)
    limit = monitor(data, **ROLES, expected="risk", odds_ratio=ratio, false_alarm=0.1).chart["limit"].iloc[0]
    sums, peaks = np.zeros((2, 20_000))
    for risk in data["risk"]:
        sums = np.maximum(
            0, sums + (rng.random(len(sums)) < risk) * np.log(ratio) - np.log1p(risk * (ratio - 1))
        )
        peaks = np.maximum(peaks, sums)
    # One limit's own Monte Carlo error is 0.007.
    assert (peaks >= limit).mean() == pytest.approx(0.1, abs=0.021)


def test_steady_providers_seldom_signal_and_doubled_odds_are_caught():
    assert share_signalling(monitor(made(1500, 50), **ROLES, expected="risk")) == pytest.approx(
        0.05, abs=0.017
    )
    assert share_signalling(monitor(made(100, 400, 2), **ROLES, expected="risk", against="baseline")) >= 0.9


def test_censored_times_hold_the_rate_too():
    past = made(1, 20_000, seed=1, censored=True).assign(day=-1)

    def share(providers, ratio):
        data = pd.concat([past, made(providers, 100, ratio, censored=True)])
        timed = {
            "time": "time",
            "horizon": 30,
            "as_of": 1000,
            "baseline": data["day"] < 0,
            "against": "baseline",
        }
        return share_signalling(monitor(data, **ROLES, numeric="score", **timed, false_alarm=0.1))

    assert share(400, 1) == pytest.approx(0.1, abs=0.045) and share(30, 3) > 0.9


def test_a_supplied_risk_leaves_out_a_few_lost_patients_and_refuses_many():
    data = made(ratio=3)
    timed = {"time": "time", "horizon": 30, "as_of": 1000, "expected": "risk"}

    def losing(every):
        lost = ~data["event"] & (data.index % every == 0)
        return lost, monitor(data.assign(time=np.where(lost | data["event"], 9, 30)), **ROLES, **timed)

    lost, result = losing(40)
    assert result.chart.equals(monitor(data[~lost], **ROLES, expected="risk").chart)
    assert list(result.exclusions["reason"]) == ["lost before the horizon"] * lost.sum()
    with pytest.raises(InputError, match="Many patients were lost"):
        losing(4)


def test_runs_that_share_out_the_rate_hold_it_over_all_of_them():
    data = made(150, 60)
    assert signalling(data, 4, True, 0).mean() < 0.08 < signalling(data, 4, False, 0).mean()


def test_row_order_and_other_providers_change_nothing():
    data = made(4, 300, 2).assign(day=lambda t: t["day"] // 10)
    first = monitor(data, **ROLES, expected="risk")
    second = monitor(data[data["provider"] > 0].sample(frac=1, random_state=1), **ROLES, expected="risk")
    pd.testing.assert_frame_equal(
        second.chart.sort_index(), first.chart[first.chart["provider"] != "0"], check_exact=True
    )
    assert len(second.signals) > 0


def test_risks_come_from_the_baseline_alone():
    data = made(5, 400)
    past = data["day"] < 100
    result = monitor(
        data.assign(event=data["event"].where(past, True)),
        **ROLES,
        numeric="score",
        baseline=past,
        against="baseline",
    )
    x, y = data["score"][past], data["event"][past]
    design = pd.get_dummies(data["provider"][past]).assign(x=x).to_numpy(float)

    def loss(score):
        return np.sum(np.logaddexp(0, score) - y * score)

    # The slope is learned within providers, and then one level is set for all.
    def slope(at):
        return (expit(design @ at) - y.to_numpy(float)) @ design

    b = minimize(lambda at: loss(design @ at), np.zeros(design.shape[1]), jac=slope, tol=1e-10).x[-1]
    a = brentq(lambda at: (expit(at + b * x) - y).sum(), -9, 9)
    assert np.allclose(result.chart["expected"], expit(a + b * data["score"][~past]), atol=1e-5)
    assert result.chart.index.equals(data.index[~past]) and "themselves" not in str(result)
    assert "monitored patients themselves" in str(monitor(data, **ROLES, numeric="score"))


def test_a_short_baseline_raises_the_limit():
    data = made(1, 2000)
    past = data["day"] < 100
    learned = monitor(data, **ROLES, numeric="score", baseline=past).chart
    known = monitor(data[~past].assign(risk=learned["expected"]), **ROLES, expected="risk").chart
    assert learned["limit"].iloc[0] > 1.15 * known["limit"].iloc[0]


def test_deaths_that_are_not_yet_due_are_left_out():
    data = made().assign(day=lambda t: pd.Timestamp("2024-01-01") + pd.to_timedelta(t["day"], "D"))
    recent = data["day"] > data["day"].max() - pd.Timedelta(days=30)
    pending = data.assign(event=data["event"].astype(float).mask(recent & ~data["event"]))
    for result in (
        monitor(data, **ROLES, expected="risk", due_days=30),
        monitor(pending, **ROLES, expected="risk"),
    ):
        assert result.chart.index.equals(data.index[~recent]) and data["event"][recent].any()
        assert set(result.exclusions["reason"]) == {"outcome not yet due"}


def test_survival_is_watched_as_its_opposite():
    data = made(ratio=3)
    deaths = monitor(data, **ROLES, expected="risk")
    alive = monitor(
        data.assign(event=~data["event"], risk=1 - data["risk"]), **ROLES, expected="risk", better="higher"
    )
    assert len(deaths.signals) and alive.signals.equals(deaths.signals)
    assert np.allclose(alive.chart["expected"], 1 - data["risk"]) and deaths.opposite.signals.empty


@pytest.mark.parametrize("kind", ["cusum", "vlad"])
def test_plots_are_valid_and_hold_periods_unless_one_provider_is_asked_for(kind):
    result = monitor(made(3, 600, 2), **ROLES, expected="risk")
    data = result.plot(kind).to_dict()["datasets"]
    assert len(data["points"]) <= 3 * 91
    assert {each["name"] for each in data["labels"]} == set(result.signals["provider"]) != set()
    assert len(result.opposite.plot(kind, provider=1).to_dict()["datasets"]["points"]) == 300


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"risk": 15}, {"expected": "risk"}, "divide them by 100"),
        ({"day": "03/04/2024"}, {}, "dates such as 2024-05-30"),
        ({"event": lambda t: t["score"]}, {}, "yes/no outcome or a time"),
        ({}, {"odds_ratio": 1}, "no change"),
        ({}, {"baseline": [True] * 600}, "No patient is left"),
        ({}, {"baseline": [False] * 600}, "baseline holds no patient"),
        ({}, {"as_of": "2024-01-01"}, "otherwise a number"),
    ],
)
def test_bad_input_is_explained(change, arguments, message):
    with pytest.raises(InputError, match=message):
        monitor(made().assign(**change), **ROLES, **arguments)


@needs_data
def test_the_cardiac_example():
    data = pd.read_csv(DATA / "cardiac_surgery.csv")
    roles = {"provider": "surgeon", "outcome": "status", "date": "date", "time": "time", "horizon": 30}
    result = monitor(data, **roles, numeric=["Parsonnet"], baseline=data["date"] <= 730)
    assert len(result.chart) == 3826 and set(result.signals["provider"]) == {"2"}
    assert "6" in set(result.opposite.signals["provider"])
