"""Each provider's test, the funnel that draws it, and what would explain a flag away."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import casemix
from casemix.methods.compare import contrasts
from casemix.methods.compare.like_target import like_target
from casemix.methods.model.residual_pool import ResidualPool
from casemix.synthetic.designs import effects
from casemix.synthetic.designs.plan import Plan
from tests.support import DATA, IST, SMALL, needs_data, small_data

PLAIN = {"provider": "provider", "outcome": "y", "min_patients": 0}


def counts(events, sizes):
    rows = [
        (f"P{j}", int(i < k)) for j, (k, n) in enumerate(zip(events, sizes, strict=True)) for i in range(n)
    ]
    return pd.DataFrame(rows, columns=["provider", "y"])


@pytest.mark.parametrize("events", [0, 1, 9, 14])
def test_the_p_value_is_near_the_exact_mid_p(events):
    found = casemix.standardize(counts([events, 1400], [60, 20_000]), **PLAIN).ranks["p_value"][0]
    law = stats.hypergeom(20_060, 1400 + events, 60)
    exact = 2 * (min(law.cdf(events), law.sf(events - 1)) - law.pmf(events) / 2)
    assert stats.norm.isf(found / 2) == pytest.approx(stats.norm.isf(exact / 2), abs=0.07)


def test_with_covariates_it_is_the_likelihood_ratio_test_of_a_general_optimiser():
    data = small_data(providers=30, median_size=300, quality_sd=0.3)
    x = pd.get_dummies(data[["provider", "x1", "x2", "c1"]]).drop(columns="c1_a").astype(float)
    y, own = data["y"].to_numpy(), data["provider"].to_numpy() == "P0003"

    def loss(score, y):
        return np.logaddexp(0, score).sum() - y @ score

    fit = optimize.minimize(
        lambda at: (loss(score := x.to_numpy() @ at, y), (expit(score) - y) @ x.to_numpy()),
        np.zeros(x.shape[1]),
        jac=True,
    )
    slopes = ~x.columns.str.startswith("provider")
    score = x.loc[:, slopes].to_numpy() @ fit.x[slopes]
    score += optimize.brentq(lambda at: expit(score + at).sum() - y.sum(), -5, 5)
    free = sum(optimize.minimize_scalar(lambda at, r=r: loss(score[r] + at, y[r])).fun for r in (own, ~own))
    result = casemix.standardize(data, **SMALL)
    assert abs(result.funnel.providers["z"][2]) == pytest.approx(
        np.sqrt(2 * (loss(score, y) - free)), abs=0.06
    )
    assert result.ranks["expected"][2] == pytest.approx(expit(score[own]).sum(), rel=1e-4)


@pytest.mark.parametrize("mean", [-0.45, 0.6, 1.0])
def test_the_tail_of_a_skewed_mean_is_that_of_resampling(mean):
    rng = np.random.default_rng(0)
    costs = rng.lognormal(0, 1, 5000)
    residuals = costs / costs.mean() - 1
    pool, _ = ResidualPool.of(residuals, np.zeros(5000, int), 1, True, 0)
    means = rng.choice(residuals, (200_000, 30)).mean(axis=1)
    exact = stats.norm.isf(np.mean(means >= mean))
    assert pool.deviates(np.array([mean]), np.array([30.0]))[0] == pytest.approx(exact, abs=0.12)


def test_one_huge_cost_does_not_flag_its_provider():
    data = small_data(providers=40, event_rate=None, quality_sd=0).assign(y=lambda d: np.exp(d["y"] / 3))
    data.loc[0, "y"] = 300
    own = casemix.standardize(data, **SMALL).provider("P0001")
    assert own["observed"] > 2 * own["expected"] and own["flag"] == "" and own["signal"] != "alarm"


def test_a_noisy_provider_is_judged_by_its_own_noise():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"provider": np.repeat(range(20), 200), "y": rng.normal(size=4000)})
    data.loc[:199, "y"] = 5 * (data["y"][:200] - data["y"][:200].mean()) + 0.45
    assert casemix.standardize(data, **PLAIN).ranks["p_value"][0] > 0.1


@pytest.mark.long
def test_equal_providers_are_seldom_flagged():
    asked = {"target": ["system"], "providers": ["10"], "outcome": ["skewed"], "effects": ["equal"]}
    ((_, table),) = effects.simulate(Plan(replicates=240, only=asked))
    # The chance of more than 24 in 240 at a true 5% is under 0.1%.
    assert table["any_flag"].item() <= 0.1 and table["equality_rejected"].item() <= 0.1
    assert 0.02 < table["alerts"].item() < 0.08


@pytest.mark.parametrize("rate", [0.25, 0.8, None, "skewed"])
def test_signals_flags_and_the_funnel_come_from_one_p_value(rate):
    data = small_data(providers=60, quality_sd=0.5, event_rate=rate if rate != "skewed" else None)
    data["y"] = np.exp(data["y"] / 2) if rate == "skewed" else data["y"]
    result = casemix.standardize(data, **SMALL, better="lower")
    ranks, funnel = result.ranks, result.funnel.providers
    assert (ranks["withheld"] == "").all() and set(ranks["signal"]) == {"", "alert", "alarm"}
    assert list(ranks["signal"]) == list(
        np.select([ranks["p_value"] < 0.002, ranks["p_value"] < 0.05], ["alarm", "alert"], "")
    )
    assert list(funnel["outside"]) == list(ranks["signal"].map({"alarm": 0.998, "alert": 0.95, "": 0}))
    assert list(ranks["flag"] != "") == list(stats.false_discovery_control(ranks["p_value"]) <= 0.05)
    assert funnel["expected"].sum() == pytest.approx(funnel["observed"].sum())
    # A mark that is clear of a limit in the test is on the same side of the drawn one.
    drawn = result.funnel.limits.query("level == 0.95 and not adjusted")
    low, high = (
        np.interp(funnel["effective_volume"], drawn["volume"], drawn[end]) for end in ("lower", "upper")
    )
    clear = (funnel["z"].abs() - 1.96).abs() > 0.1
    assert (~funnel["value"].between(low, high) == (funnel["outside"] > 0))[clear].all()


def test_an_extreme_provider_is_one_outside_the_drawn_limits():
    data = small_data(providers=150, quality_sd=0.5, case_mix_sd=0.9)
    funnel = casemix.standardize(data, **SMALL).funnel
    marks, drawn = funnel.providers, funnel.limits.query("level == 0.95 and adjusted")
    low, high = (
        np.interp(marks["effective_volume"], drawn["volume"], drawn[end]) for end in ("lower", "upper")
    )
    assert (marks["outside_adjusted"] > 0).sum() > 4
    assert (~marks["value"].between(low, high) != (marks["outside_adjusted"] > 0)).sum() <= 1


def test_where_most_differ_only_the_far_one_is_extreme():
    data = small_data(providers=40, median_size=600, event_rate=None, quality_sd=0.2)
    data.loc[data["provider"] == "P0001", "y"] += 1.5
    result = casemix.standardize(data, **SMALL)
    assert (result.ranks["flag"] != "").sum() > 15 and list(
        result.ranks["provider"][result.ranks["extreme"]]
    ) == ["P0001"]
    assert np.sqrt(result.funnel.tau2) == pytest.approx(0.2, rel=0.3)


def test_an_outlier_is_not_hidden_by_a_covariate_common_only_there():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"provider": np.repeat(list("ABCDEFGHIJ"), 60)})
    data["unit"] = np.where(
        (data["provider"] == "A") ^ data.index.isin([0, 1, 2, 70, 200]), "burns", "general"
    )
    data["y"] = rng.normal(8, 2.5, 600) + 10 * (data["provider"] == "A")
    result = casemix.standardize(data, **PLAIN, categorical=["unit"], better="lower")
    assert result.ranks["flag"][0] == "worse" and result.funnel.providers["outside"][0] == 0.998
    # Nor are the nine equal ones called better because it has raised the average.
    assert (result.ranks["flag"][1:] == "").all() and (result.ranks["q_value"][1:] < 0.05).any()
    assert result.ranks["withheld"].str.contains("extreme provider").any()


def test_a_covariate_that_describes_providers_clears_nobody():
    data = small_data().assign(teaching=lambda d: d["provider"] < "P0007")
    result = casemix.standardize(data, **PLAIN, numeric=["x1"], categorical=["teaching"])
    assert (
        result.ranks["withheld"].str.contains("teaching").all()
        and result.funnel.providers["outside"].isna().all()
    )
    assert result.smoothed["estimate"].isna().all() and np.isnan(result.equality["p_value"])


def test_a_gap_that_a_curve_explains_is_not_flagged():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"provider": np.repeat(range(30), 200), "age": rng.normal(size=6000)})
    data.loc[:199, "age"] *= 1.6
    data["y"] = 0.5 * data["age"] ** 2 + rng.normal(size=6000)
    learned, fixed = (
        casemix.standardize(data, **PLAIN, numeric=["age"], shape=each) for each in ("learned", "as_given")
    )
    assert learned.provider(0)["p_value"] > 0.05 and "a curve in age" in " ".join(learned.notes)
    assert fixed.provider(0)["flag"] == "higher"


def test_a_narrow_target_tests_only_patients_of_that_kind():
    data = small_data(providers=20, median_size=200, event_rate=None, quality_sd=0)
    data = data[(data["provider"] != "P0002") | (data["c1"] != "b")]
    data.loc[(data["provider"] == "P0001") & (data["c1"] == "a"), "y"] += 1
    tested = (data["c1"] == "b").groupby(data["provider"]).sum()
    for target in (data["c1"] == "b", {"c1": "b"}):
        ranks = casemix.standardize(data, **SMALL, target=target).ranks
        assert list(ranks["tested"]) == list(tested) and ranks["signal"][0] != "alarm"
        assert np.isnan(ranks["p_value"][1]) and "no patients of this kind" in ranks["withheld"][1]
    assert casemix.standardize(data, **SMALL, target={"c1": "a"}).ranks["flag"][0] == "higher"


def test_patients_like_a_stated_value_have_that_mean_and_a_providers_patients_are_like_most():
    data = small_data(providers=20)
    analysis = casemix.standardize(data, **SMALL, target={"x1": 1.0})._analysis
    rows = like_target(analysis.cohort, analysis.target)
    assert analysis.cohort.coded.in_units(analysis.cohort.x[rows].mean(axis=0))[0] == pytest.approx(
        1, abs=0.01
    )
    assert (casemix.standardize(data, **SMALL, target=data["provider"] == "P0001").ranks["tested"] > 0).all()


def test_moving_the_expected_by_the_stated_shift_just_removes_a_flag():
    data = small_data(providers=30, median_size=150, event_rate=None, quality_sd=0)
    first = data["provider"] == "P0001"
    data.loc[first, "x1"] += 1
    data.loc[first, "y"] += 1.5
    found = casemix.standardize(data, **SMALL).sensitivity.set_index("provider").loc["P0001"]
    assert found["recorded"] == "x1" and found["strength"] > 1 and found["recorded_shift"] > 0
    # The provider is part of the average, so lowering its outcomes lowers that too.
    flags = [
        casemix.standardize(
            data.assign(y=data["y"] - first * share * found["shift"] / (1 - first.mean())), **SMALL
        ).ranks["flag"][0]
        for share in (0.93, 1.07)
    ]
    assert flags == ["higher", ""]


def test_the_strength_is_the_e_value_of_the_ratio():
    result = casemix.standardize(counts([40, *[100] * 9], [100, *[1000] * 9]), **PLAIN)
    found, rate = result.sensitivity.iloc[0], result.equality["average"]
    ratio, strength = 1 + found["shift"] / rate, found["strength"]
    assert strength**2 / (2 * strength - 1) == pytest.approx(ratio) and 2 < ratio < 4


def test_a_contrast_allows_for_doubt_about_slopes_where_a_provider_is_out_of_reach(monkeypatch):
    data = small_data(median_size=400, event_rate=None, quality_sd=0)
    data = data[(data["provider"] != "P0001") | (data["x1"] < -0.5)]
    # Its own slope is half as steep again, which its low values cannot show.
    first = data["provider"] == "P0001"
    data.loc[first, "y"] += 0.35 * (data["x1"][first] - 1.5)
    analysis = casemix.standardize(data, **SMALL, method="fixed_effects", target={"x1": 1.5})._analysis
    assert analysis.contrasts([("P0001", "P0002")])["upper"][0] > 0
    monkeypatch.setattr(contrasts, "SLOPE_DOUBT", 0.0)
    assert replace(analysis).contrasts([("P0001", "P0002")])["upper"][0] < 0


@needs_data
def test_the_real_outliers_are_flagged():
    data = pd.read_csv(DATA / "ist.csv", encoding="latin-1", low_memory=False)
    ist = casemix.standardize(data, **IST, better="lower")
    assert (casemix.standardize(data, **IST, shape="as_given").ranks["flag"] != "").sum() == 21
    assert [ist.provider(each)["flag"] for each in (342, 196)] == ["worse", "worse"]
    assert (ist.ranks["flag"] != "").sum() == 18 and ist.smoothed["lower"].min() > 0
    assert any("times as wide" in note for note in ist.notes)
    stays = pd.read_csv(DATA / "medpar.csv", dtype={"provnum": str})
    found = casemix.standardize(
        stays, provider="provnum", outcome="los", categorical=["hmo", "white", "age80", "type"]
    )
    assert found.provider("032000")[["flag", "signal", "extreme"]].tolist() == ["higher", "alarm", True]


def test_noise_moves_few_ranks_where_a_model_ties_the_two_targets_together():
    data = small_data(providers=60, quality_sd=0.3)
    whole, high = (
        casemix.standardize(data, **SMALL, method="hierarchical", target=rows)
        for rows in (None, data["x1"] > 0.7)
    )
    summary = whole.rank_shifts(high).summary.iloc[0]
    assert summary["moved"] == 0 and summary["moved_by_noise"] < 3
