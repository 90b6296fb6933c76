"""Best estimates, against direct integration, known truths and the hierarchical model."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.special import expit

import casemix
from casemix.methods.model.events import EventCounts
from casemix.methods.model.measurements import MeanResiduals
from casemix.methods.model.posterior import posterior
from casemix.methods.model.prior import Known
from casemix.methods.model.providers import Mixture
from casemix.methods.model.residual_pool import ResidualPool
from casemix.methods.numerics.importance import mode, sample
from casemix.synthetic.designs import effects
from casemix.synthetic.designs.plan import Plan
from tests.support import SMALL, SMALL_STUDY, run_study, small_data, write_study


def test_the_sampler_gives_the_moments_of_a_skewed_posterior():
    def density(points):
        return stats.loggamma(3).logpdf(points[:, 0]) + stats.norm(points[:, 0], 0.1).logpdf(points[:, 1])

    points, weights = sample(density, *mode(density, np.array([4.0, -3.0]), np.eye(2)), 1024)
    mean = weights @ points[:, 1]
    assert mean == pytest.approx(stats.loggamma(3).mean(), abs=0.02)
    assert weights @ (points[:, 1] - mean) ** 2 == pytest.approx(stats.loggamma(3).var() + 0.01, rel=0.08)


def nothing_known(providers):
    zeros = np.zeros(providers)
    return Known(
        np.zeros((providers, 0)), zeros + 1, zeros, zeros, np.zeros((2, providers)), np.zeros((2, providers))
    )


def test_with_few_events_the_posterior_is_that_of_integrating_the_exact_likelihood():
    """With this many providers the prior is as good as known."""
    rng = np.random.default_rng(0)
    events = rng.binomial(80, expit(-3 + rng.normal(0, 0.7, 1500)))
    data = pd.DataFrame(
        {"provider": np.repeat(range(1500), 80), "y": (np.arange(80) < events[:, None]).ravel()}
    )
    tests = casemix.standardize(
        data, provider="provider", outcome="y", method="fixed_effects"
    )._analysis.tests
    found = posterior(tests.plain, nothing_known(1500), 0.25)
    found = Mixture(found.chance, found.mean, found.variance)
    grid = np.linspace(-7, 1, 2001)
    for seen in (0, 3, 10):
        density = stats.norm(-3, 0.7).pdf(grid) * stats.binom.pmf(seen, 80, expit(grid))
        exact = np.interp([0.025, 0.5, 0.975], density.cumsum() / density.sum(), grid)
        ours = found.quantiles(np.array([0.025, 0.5, 0.975]))[np.argmax(events == seen)] + tests.risk.score[0]
        np.testing.assert_allclose(ours, exact, atol=0.1)


@pytest.mark.parametrize(("planted", "most"), [("outliers", 0.97), ("linked", 0.85)])
def test_they_beat_the_hierarchical_model_where_its_bell_curve_is_wrong(planted, most):
    asked = {"target": ["system"], "providers": ["188"], "outcome": ["continuous"], "effects": [planted]}
    ((_, table),) = effects.simulate(Plan(replicates=3, only=asked))
    found = table.iloc[0]
    assert found["over_hierarchical"] < most and found["covers"] > 0.92 and found["ranks_cover"] > 0.92
    assert found["ranks_span"] < 0.85 and found["flags"] >= 0.9 * found["yardstick"]


def test_on_a_narrow_target_they_follow_effects_specific_to_it():
    asked = {"target": ["narrow"], "providers": ["188"], "outcome": ["continuous"], "effects": ["by_kind"]}
    ((_, table),) = effects.simulate(Plan(replicates=2, only=asked))
    found = table.iloc[0]
    assert found["over_hierarchical"] < 0.9 and found["over_adaptive"] < 1
    assert found["covers"] > 0.92 and found["layered_covers"] > 0.92


def test_one_provider_without_such_patients_does_not_cost_the_others_their_balance():
    data = small_data(providers=7, median_size=300, levels=(2,), event_rate=0.3, quality_sd=0)
    late, first = data["c1"] == "b", data["provider"] == "P0001"
    data.loc[first & late, "y"] = 1.0 * (np.random.default_rng(0).random((first & late).sum()) < 0.9)
    data = data[~late | (data["provider"] != "P0007")]
    table = casemix.standardize(data, **SMALL, target=data["c1"] == "b").estimates
    own = data["y"][first & late].mean()
    assert table["lower"][0] < own < table["upper"][0] and list(table["basis"] == "model") == [False] * 6 + [
        True
    ]


@pytest.mark.parametrize("better", ["lower", "higher"])
def test_the_table_hangs_together_whatever_the_method(better):
    data = small_data(providers=30, median_size=150, event_rate=0.1, quality_sd=1)
    result = casemix.standardize(data, **SMALL, better=better)
    best, average = result.smoothed, result.equality["average"]
    assert average == pytest.approx(data["y"].mean()) and (best["lower"] > 0).all()
    assert (best["rank_lower"] <= best["rank"]).all() and (best["rank"] <= best["rank_upper"]).all()
    assert list(best["rank"]) == list(best["estimate"].rank(ascending=better == "lower"))
    clear = best["upper"] < average if better == "lower" else best["lower"] > average
    assert clear.any() and list(best["chance_better"] > 0.975) == list(clear)
    assert result.ranks["chance_top"][best["rank"] == 1].item() > 0.5
    pd.testing.assert_frame_equal(
        best, casemix.standardize(data, **SMALL, better=better, method="sbw").smoothed
    )


def test_names_order_and_units_change_nothing():
    data = small_data(event_rate=None)
    other = data.assign(
        provider="Z" + data["provider"].str[::-1], x1=data["x1"] * 7 + 3, y=data["y"] * 100 + 5
    )
    first, second = (
        casemix.standardize(each, **SMALL).smoothed.sort_values("rank") for each in (data, other[::-1])
    )
    np.testing.assert_allclose(
        second[["estimate", "lower"]], first[["estimate", "lower"]] * 100 + 5, atol=1e-3
    )
    assert list(first["rank_upper"]) == list(second["rank_upper"])


def test_volume_moves_estimates_only_if_allowed_and_never_a_test():
    data = small_data(providers=80, event_rate=None, quality_sd=0)
    data["y"] -= 0.3 * np.log(data.groupby("provider")["y"].transform("size"))
    used, left_out = (casemix.standardize(data, **SMALL, use_volume=each) for each in (True, False))
    assert (
        used.smoothed["volume_shift"].abs().max() > 0.1 and "use_volume" in used._analysis.best.notes[0].text
    )
    assert (left_out.smoothed["volume_shift"] == 0).all() and not left_out._analysis.best.notes
    assert used.ranks["p_value"].equals(left_out.ranks["p_value"])


def test_shrunken_estimates_are_the_best_estimates_in_a_run_and_in_a_notebook(tmp_path):
    run = run_study(write_study(tmp_path, SMALL_STUDY + "[variation]\npermutations = 0\n"))
    read = casemix.open_run(tmp_path / "out", run.id).table
    assert read("shrunken")["shrunken_lower"].equals(read("smoothed")["lower"])
    found = casemix.heterogeneity(casemix.standardize(small_data(), **SMALL, better="lower"))
    np.testing.assert_allclose(found.estimates["shrunken"], read("smoothed")["estimate"], atol=1e-6)


def test_one_unlikely_event_does_not_prove_a_vast_spread():
    """The first provider expects 0.002 events and has one. A normal curve would put its level at 500."""
    patients, scores = np.r_[1.0, np.full(59, 40.0)][:, None], np.r_[-6.2, np.full(59, -3.0)][:, None]
    events = np.r_[1.0, np.random.default_rng(0).binomial(40, expit(-3), 59)]
    own = EventCounts(np.ones(60), np.zeros(60), events, patients, scores)
    found = posterior(own, nothing_known(60), 0.25)
    assert found.weights @ found.spreads < 0.5 and 1 / (found.weights @ found.weights) > 100


def test_a_mean_of_few_costs_is_given_the_noise_that_its_logarithm_has():
    rng = np.random.default_rng(0)
    costs = rng.lognormal(-0.5, 1, (3000, 16))
    pool, dispersion = ResidualPool.of(costs.ravel() - 1, np.arange(3000).repeat(16), 3000, True, 0)
    own = MeanResiduals(
        dispersion, np.zeros(3000), np.full(3000, 16.0), costs.mean(axis=1) - 1, pool, True, 1
    )
    plain, typical = (
        special.polygamma(1, 16 / (pool.variance * each.dispersion.mean()))
        for each in (own, own.for_estimates())
    )
    actual = np.log(costs.mean(axis=1)).var()
    assert typical == pytest.approx(actual, rel=0.1) and plain > 1.15 * actual


def test_a_provider_that_may_have_hidden_deaths_is_given_no_rank():
    data = small_data(providers=6, median_size=300, quality_sd=0)
    data["y"] = data["y"].mask((data["provider"] == "P0001") & (data["y"] == 1) & (data.index % 4 > 0))
    best = casemix.standardize(data, **SMALL, better="lower").smoothed.set_index("provider")
    assert best.loc["P0001", ["rank", "rank_lower", "chance_better"]].isna().all()
    assert sorted(best["rank"].dropna()) == [1, 2, 3, 4, 5] and best["estimate"].notna().all()
