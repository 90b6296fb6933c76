"""Loss to follow-up, up-coding, stray dates and national changes, on data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logit

import casemix
from casemix.methods.biases.coding import Slopes, upcoded
from casemix.methods.core.slips import clustered_rows, strays
from casemix.synthetic.designs import gaps
from casemix.synthetic.designs.monitoring import patients
from tests.support import DATA, IST, needs_data

TIMED = {"provider": "hospital", "outcome": "died", "time": "time", "horizon": 5, "better": "lower"}
WATCHED = {"provider": "provider", "outcome": "event", "date": "day", "expected": "risk"}


def followed(ends, seed=0):
    """Eight equal hospitals. `ends` gives the last contacts from the data and the times of death."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"hospital": np.repeat(list("ABCDEFGH"), 400), "lot": rng.random(3200)})
    death = rng.exponential(9, len(data))
    end = ends(data, death)
    return data.assign(time=np.minimum(death, end), died=death <= end)


def test_losing_the_dying_earns_no_verdict_and_no_rank():
    data = followed(lambda d, death: np.where((d.hospital == "A") & (d.lot < 0.4), 0.9 * death, 99))
    result = casemix.standardize(data, **TIMED)
    assert result._analysis.plain_tests.q_values[0] < 0.01
    assert list(result.ranks["withheld_code"]) == ["own_lost", *[""] * 7]
    assert (result.ranks["flag"] == "").all() and list(result.smoothed["rank"].isna()) == [True, *[False] * 7]
    own = result.completeness.iloc[0]
    truth = (followed(lambda *_: 99).query("hospital == 'A'")["time"] <= 5).mean()
    assert own["lowest"] < own["raw"] < truth <= own["highest"]
    # The others are judged against each other alone.
    assert result.ranks["expected"][1:].sum() == pytest.approx(result.ranks["observed"][1:].sum(), rel=1e-3)


@pytest.mark.parametrize(
    "ends",
    [lambda d, _: 1 + 8 * d.lot, lambda d, _: np.where(d.hospital == "A", 4.9, 99)],
    ids=["staggered entry", "a last form that is a little early"],
)
def test_ordinary_censoring_withholds_nothing(ends):
    result = casemix.standardize(followed(ends), **TIMED)
    assert result.completeness["censored"][0] > 100
    assert (result.ranks["withheld"] == "").all() and (result.completeness["unusual"] == "").all()


def test_the_test_of_losses_is_near_the_log_rank_test():
    data = followed(lambda d, _: -np.log(d.lot) * np.where(d.hospital == "A", 9.5, 10))
    lost, own = ~data["died"] & (data["time"] < 4.65), data["hospital"] == "A"
    samples = [
        stats.CensoredData.right_censored(data["time"][rows].clip(upper=5), ~lost[rows])
        for rows in (own, ~own)
    ]
    found = casemix.standardize(data, **TIMED).completeness["p_value"][0]
    assert stats.norm.isf(found) == pytest.approx(stats.logrank(*samples).statistic, abs=0.15)


@needs_data
def test_in_the_stroke_trial_early_forms_are_no_loss_and_real_losses_are():
    ist = pd.read_csv(DATA / "ist.csv", encoding="latin-1", low_memory=False)
    ranks = casemix.standardize(ist, **IST, time="TD", horizon=180, better="lower").ranks.set_index(
        "provider"
    )
    assert ranks["withheld_code"]["535"] == "own_lost" and (ranks["withheld"] != "").sum() < 10
    assert list(ranks["flag"][["342", "344", "487"]]) == ["worse"] * 3


def test_an_upcoder_is_warned_of_and_an_honest_leader_is_not():
    rng = np.random.default_rng(0)
    data, outcome = gaps.patients(rng, "binary", size=800)
    analysis = gaps.analysed(gaps.upcoding(data, rng), outcome)
    assert list(np.flatnonzero(upcoded(analysis.tests))) == [0]
    assert [note.code for note in analysis.withheld.notes] == ["upcoding"]

    risk, slopes = analysis.risk, Slopes.of(analysis.tests)
    score, y = (each[risk.cohort.labels == 0] for each in (risk.score, risk.outcome.y))
    exact = minimize(
        lambda at: np.sum(np.logaddexp(0, at[0] + at[1] * score) - y * (at[0] + at[1] * score)), [0, 1]
    )
    assert slopes.ratio[0] == pytest.approx(exact.x[1], abs=0.06)
    assert slopes.deviate[1:].std() == pytest.approx(1, abs=0.3)

    honest = gaps.analysed(*gaps.patients(rng, "binary", -0.7, 800))
    assert honest.flags["flag"][0] == "better" and not honest.withheld.notes


@pytest.mark.parametrize(
    ("extra", "side"),
    [
        (["2033-05-01"], 1),
        (["2002-05-01"], -1),
        (["2099-12-31"] * 900, 1),
        (["1900-01-01"] * 900, -1),
        (["2024-06-01"], 0),
    ],
)
def test_slips_and_placeholders_are_strays_and_a_late_patient_is_not(extra, side):
    usual = np.arange("2022-01-01", "2024-01-01", dtype="datetime64[D]")
    found = strays(np.concatenate([usual, np.array(["NaT", *extra], "datetime64[D]")]))
    assert not found[: len(usual) + 1].any() and (found[len(usual) + 1 :] == side).all()


def test_a_few_faulty_rows_matter_if_they_are_all_at_one_provider():
    codes, rows = np.arange(10_000) % 10, np.arange(10_000)
    (note,) = clustered_rows(list("ABCDEFGHIJ"), codes, (codes == 2) & (rows < 60), "Rows")
    assert "1 provider: C" in note.text and note.patients == 6 and note.warning
    assert not clustered_rows(list("ABCDEFGHIJ"), codes, rows < 60, "Rows")


def changing(doublings, providers=100, seed=0):
    """`doublings` gives each patient's change in the odds from the data, whose days run from 0 to 199."""
    rng = np.random.default_rng(seed)
    data = patients(rng, np.full(providers, 400), 1)
    return data.assign(event=rng.random(len(data)) < expit(logit(data["risk"]) + np.log(2) * doublings(data)))


def signalled(result):
    return result.providers.set_index("provider")["signals"] > 0


def test_a_national_shock_is_reported_once_and_a_local_one_still_signals():
    data = changing(lambda d: d.day.between(50, 100) + 1.5 * (d.provider == 0) * (d.day > 100))
    result, plain = (casemix.monitor(data, **WATCHED, against=each) for each in ("peers", "baseline"))
    assert (
        signalled(result)["0"] and signalled(result).drop("0").mean() < 0.11 < 0.4 < signalled(plain).mean()
    )
    for each in (result, plain):
        assert sum(note.startswith("Results changed nationally") for note in each.notes) == 1
    # Later patients move no earlier risk.
    earlier = casemix.monitor(data[data["day"] < 80], **WATCHED).chart
    np.testing.assert_allclose(earlier["expected"], result.chart["expected"][earlier.index])


def test_one_providers_change_is_not_taken_for_the_nations():
    data = changing(lambda d: 3.0 * (d.provider == 0), providers=6)
    result, plain = (casemix.monitor(data, **WATCHED, against=each) for each in ("peers", "baseline"))
    assert result.chart.equals(plain.chart) and "nationally" not in str(result)


def test_a_date_ten_years_ahead_does_not_make_outcomes_due():
    data = changing(lambda d: 0.0, providers=5)
    data["day"] = pd.Timestamp("2022-01-01") + pd.to_timedelta(3 * data["day"], "D")
    clean = casemix.monitor(data[1:], **WATCHED, due_days=90)
    data.loc[0, "day"] += pd.DateOffset(years=10)
    slipped = casemix.monitor(data, **WATCHED, due_days=90)
    assert slipped.chart.equals(clean.chart) and slipped.exclusions["reason"][0] == "date far after the rest"
