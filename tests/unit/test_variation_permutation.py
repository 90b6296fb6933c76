"""The distribution of Q over shuffles of the patients."""

import pickle
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.stats import hypergeom

import casemix
from casemix.methods.core.targets import of_rows
from casemix.methods.variation.permutation import Refit, for_shuffling, permute
from casemix.methods.variation.spread import measure_spread
from tests.support import SMALL, small_data
from tests.variation import analysis_of


def spread_of(analysis, shuffles=99, seed=0, **more):
    estimate, se = Refit(analysis)(np.arange(len(analysis.cohort.x)))
    reference, _ = permute(analysis, se, shuffles, seed, **more)
    return measure_spread(estimate, se, 0.95, reference)


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize(
    ("method", "event_rate"),
    [("layered", 0.25), ("layered", None), ("penalized", 0.25), ("sbw", 0.25), ("fixed_effects", None)],
)
def test_a_shuffle_is_the_whole_analysis_of_the_shuffled_data(method, event_rate, older):
    data = small_data(median_size=35, levels=(7,), event_rate=event_rate)
    analysis, target = analysis_of(data, method=method), (data["x1"] > 0.5).to_numpy() if older else None
    cohort = analysis.cohort
    if older:
        analysis = replace(analysis, target=of_rows("older", cohort, target[cohort.positions]))
    rows = np.random.default_rng(0).permutation(len(data))
    shuffled = data.copy()
    shuffled.loc[cohort.positions[rows], "provider"] = cohort.spread(cohort.providers)
    expected = casemix.standardize(shuffled, **SMALL, method=method, target=target).estimates
    assert expected["null_case_columns"].any() and expected["se"].notna().any()
    np.testing.assert_allclose(np.transpose(Refit(analysis)(rows)), expected[["estimate", "se"]], atol=1e-8)


def test_two_providers_without_covariates_give_fishers_exact_test():
    y = np.r_[np.arange(30) < 5, np.arange(30) < 11].astype(float)
    data = pd.DataFrame({"provider": np.repeat(["a", "b"], 30), "y": y})
    found = spread_of(analysis_of(data, numeric=(), categorical=(), method="penalized"), 7500)
    # Ties are a tenth of all shuffles here: breaking them would give 0.04.
    assert found.p_value == pytest.approx(2 * hypergeom.cdf(5, 60, 16, 30), abs=0.025)


def test_real_differences_are_found_and_measured():
    analysis = analysis_of(small_data(providers=40, event_rate=None, quality_sd=0.5))
    found, plain = (
        spread_of(analysis, 199),
        measure_spread(*Refit(analysis)(np.arange(len(analysis.cohort.x))), 0.95),
    )
    assert found.p_value == 1 / 200 and found.tau_lower < 0.5 < found.tau_upper
    # With normal errors the chi-square reference is right.
    for name in ("tau", "tau_lower", "tau_upper"):
        assert getattr(found, name) == pytest.approx(getattr(plain, name), rel=0.08)


def test_shuffles_correct_standard_errors_that_count_case_mix_as_noise():
    analysis = analysis_of(small_data(event_rate=None, risk_sd=2, quality_sd=0), method="penalized")
    reference, _ = permute(analysis, Refit(analysis)(np.arange(len(analysis.cohort.x)))[1], 199, 0)
    # Noise is 1 of the 1 + 2² that the pooled variance counts.
    assert reference.mean(0.0) == pytest.approx(11 / 5, rel=0.2)


def test_only_the_seed_changes_the_result():
    def elsewhere(function, shared, batches):
        shared = pickle.loads(pickle.dumps(shared))
        return [function(shared, batch) for batch in batches[::-1]][::-1]

    data = small_data()
    other = data.sample(frac=1, random_state=0).assign(
        provider=lambda d: d["provider"].str[::-1], x1=lambda d: 12 * d["x1"] + 5
    )
    first = vars(spread_of(analysis_of(data)))
    assert vars(spread_of(analysis_of(data), mapper=elsewhere)) == first
    assert vars(spread_of(analysis_of(other))) == pytest.approx(first, rel=1e-6)
    assert spread_of(analysis_of(data), seed=1).tau != first["tau"]


def test_when_shuffles_give_no_estimates_the_fallback_is_announced():
    # Each provider has one patient of each level, which a shuffle hardly ever repeats.
    data = pd.DataFrame({"provider": np.repeat(list("abc"), 12), "c1": list("abcdefghijkl") * 3})
    analysis = analysis_of(data.assign(y=np.arange(36.0) % 7), numeric=(), method="sbw")
    reference, notes = permute(analysis, np.ones(3), 99, 0)
    assert reference is None and notes[0].warning and "chi-square" in notes[0].text


def test_shuffles_stop_once_chance_explains_q_and_everything_rests_on_those_done():
    analysis = analysis_of(small_data(event_rate=None, quality_sd=0), method="fixed_effects")
    estimate, se = analysis.fit.estimate, analysis.fit.se
    reference, (note,) = permute(analysis, se, 1000, 0)
    found = measure_spread(estimate, se, 0.95, reference)
    larger = int((reference.q >= found.q).sum())
    assert len(reference.q) == len(reference.effects) == 200 and found.p_value == (1 + larger) / 201 > 0.1
    assert "200 of 1,000" in note.text and f" {larger} of them" in note.text and "tau" in note.text
    # With normal errors the chi-square reference is right.
    assert found.tau_upper == pytest.approx(measure_spread(estimate, se, 0.95).tau_upper, rel=0.2)


def test_the_p_value_is_uniform_however_early_the_shuffles_stop(monkeypatch):
    """The shuffles are stood in for by exact draws, so that thousands of tests take a second."""
    analysis, rng = analysis_of(small_data(providers=4, event_rate=None)), np.random.default_rng(0)
    se, fit = np.ones(4), analysis.fit

    def exact(once, replicates, *_):
        draws = rng.normal(size=(replicates if isinstance(replicates, int) else len(replicates), 3, 4))
        draws[:, 1] = 1
        return list(draws)

    monkeypatch.setattr("casemix.methods.variation.permutation.repeat", exact)
    p, done = [], []
    for estimate in rng.normal(size=(1500, 4)):
        reference, _ = permute(analysis.given(fit=replace(fit, estimate=estimate)), se, 499, 0)
        p.append(reference.p_value(((estimate - estimate.mean()) ** 2).sum()))
        done.append(len(reference.q))
    for level in (0.01, 0.05, 0.2, 0.5):
        error = np.sqrt(level * (1 - level) / 1500)
        assert np.mean(np.array(p) <= level) == pytest.approx(level, abs=3 * error)
    assert np.mean(done) == pytest.approx(0.9 * 99 + 0.1 * 499, rel=0.1)


def test_the_quick_refit_of_censored_times_is_the_whole_fit():
    data, rng = small_data(providers=15), np.random.default_rng(0)
    data["days"] = rng.exponential(500, len(data)).round() + 1
    analysis = casemix.standardize(data, **SMALL, time="days", horizon=300)._analysis
    assert np.ptp(analysis.outcome.inflation) > 0
    refit, whole = Refit(analysis), analysis.fit
    with mock.patch("casemix.methods.standardize.estimators.linear.pooled_fit", side_effect=AssertionError):
        np.testing.assert_allclose(refit(np.arange(len(data))), [whole.estimate, whole.se], atol=1e-8)


def test_one_persons_rows_are_shuffled_together():
    once = small_data(event_rate=None, quality_sd=0, median_size=30)
    data = pd.concat([once.assign(person=once.index.astype(str))] * 3, ignore_index=True)
    analysis = casemix.standardize(data, **SMALL, patient="person", method="fixed_effects")._analysis
    dealt, call = [], Refit.__call__
    with mock.patch.object(Refit, "__call__", lambda refit, rows: dealt.append(rows) or call(refit, rows)):
        permute(analysis, analysis.fit.se, 3, 0)
    for rows in dealt:
        places = pd.Series(analysis.cohort.labels).groupby(analysis.outcome.patient[rows])
        assert (places.nunique() == 1).all() and (rows != np.arange(len(rows))).mean() > 0.9


def test_adaptive_is_tested_through_layered_on_both_sides():
    data = small_data()
    tested, (note,) = for_shuffling(analysis_of(data, method="adaptive"))
    assert vars(spread_of(tested)) == vars(spread_of(analysis_of(data, method="layered")))
    assert "layered" in note.text
