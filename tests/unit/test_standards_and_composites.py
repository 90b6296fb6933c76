"""Tests against a fixed standard, and the composite, against exact answers and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, ttest_1samp

import casemix
from casemix.common.errors import InputError
from casemix.synthetic.designs.composites import WEIGHTS, patients, results_of

PLAIN = {"provider": "provider", "outcome": "y", "better": "higher", "min_patients": 0}
SCANNED = {"A": (74, 100), "B": (9, 12), "C": (180, 200), "D": (60, 60), "E": (0, 3), "F": (131, 160)}


def scans():
    rows = [(name, k < done) for name, (done, due) in SCANNED.items() for k in range(due)]
    return pd.DataFrame(rows, columns=["provider", "y"])


def test_with_nothing_adjusted_the_test_is_the_exact_binomial():
    ranks = casemix.standardize(scans(), **PLAIN, standard=0.9).ranks
    np.testing.assert_allclose(ranks["p_value"], [binomtest(*each, 0.9).pvalue for each in SCANNED.values()])
    np.testing.assert_allclose(ranks["expected"], [0.9 * due for _, due in SCANNED.values()])
    assert list(ranks["verdict"]) == ["worse", "no_clear_gap", "no_clear_gap", "better", "worse", "worse"]


def test_a_shortfall_that_all_share_is_not_excused_as_the_usual_spread():
    data = pd.DataFrame({"provider": np.repeat(range(10), 200), "y": np.tile([1, 1, 0, 1], 500)})
    assert (
        casemix.standardize(data, **PLAIN, standard=0.9, verdict="spread").ranks["verdict"] == "worse"
    ).all()


def test_a_measurement_against_a_standard_is_near_a_t_test():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"provider": np.repeat(range(8), 400), "y": rng.normal(0.1, 1, 3200)})
    found = casemix.standardize(data, **PLAIN, standard=0.05).ranks["p_value"]
    wanted = [ttest_1samp(own, 0.05).pvalue for _, own in data.groupby("provider")["y"]]
    np.testing.assert_allclose(found, wanted, atol=0.04)


def test_with_covariates_a_provider_that_meets_the_standard_on_everyone_is_the_yardstick():
    rng = np.random.default_rng(2)
    provider = np.repeat(range(20), 500)
    x = rng.normal(provider / 10 - 1, 1)
    chances = 1 / (1 + np.exp(-1.5 + x))
    data = pd.DataFrame({"provider": provider, "x": x, "y": rng.random(len(x)) < chances})
    ranks = casemix.standardize(data, **PLAIN, numeric=["x"], standard=chances.mean()).ranks
    assert (ranks["flag"] == "").all() and ranks["expected"].sum() == pytest.approx(chances.sum())
    assert (casemix.standardize(data, **PLAIN, standard=chances.mean()).ranks["flag"] != "").sum() > 8


def test_a_standard_in_percent_is_refused():
    with pytest.raises(InputError, match=r"For 90%, write 0\.9\."):
        casemix.standardize(scans(), **PLAIN, standard=90)


@pytest.fixture(scope="module")
def nested():
    data, truth = patients(np.random.default_rng(3), "nested", "differ")
    return data, results_of(data), truth


def test_the_score_sums_the_best_estimates_and_covers_the_truth(nested):
    _, results, truth = nested
    found = casemix.composite(results, weights=WEIGHTS)
    gaps = [result.equality["average"].item() - result.smoothed["estimate"] for result in results.values()]
    scores = found.scores
    np.testing.assert_allclose(scores["score"], 2 * gaps[0] + gaps[1])
    np.testing.assert_allclose(
        found.parts.groupby("provider", sort=False)["contribution"].sum(), scores["score"]
    )
    assert ((scores["lower"] < truth) & (truth < scores["upper"])).mean() >= 0.9
    assert scores["rank"][scores["score"].idxmax()] == 1
    stars = np.select([scores["upper"] < 0, scores["lower"] > 0], [1, 3], 2)
    assert list(scores["stars"]) == list(stars) and {*stars} == {1, 2, 3}
    assert scores["rank"].between(scores["reweighted_rank_lower"], scores["reweighted_rank_upper"]).all()


def test_one_outcome_counted_twice_is_no_surer_than_once(nested):
    result = nested[1]["first"]
    twice = casemix.composite({"a": result, "b": result}, weights={"a": 0.5, "b": 0.5}).scores
    widths = [each["upper"] - each["lower"] for each in (twice, result.smoothed)]
    np.testing.assert_allclose(*widths, rtol=0.02)


def test_an_outcome_and_its_opposite_agree_and_do_not_cancel(nested):
    data, results, _ = nested
    alive = casemix.standardize(data.assign(y=1 - data["first"]), **PLAIN, numeric=["x"])
    scores = casemix.composite(
        {"dead": results["first"], "alive": alive}, weights={"dead": 1, "alive": 1}
    ).scores
    once = results["first"].smoothed
    np.testing.assert_allclose(
        scores["upper"] - scores["lower"], 2 * (once["upper"] - once["lower"]), rtol=0.05
    )


def test_by_spread_the_units_of_an_outcome_do_not_matter(nested):
    data, results, _ = nested
    found = []
    for unit in (1, 1000):
        y = unit * (data["second"] + np.random.default_rng(0).normal(size=len(data)))
        found.append(
            casemix.composite({"a": results["first"], "b": casemix.standardize(data.assign(y=y), **PLAIN)})
        )
    np.testing.assert_allclose(found[0].scores["score"], found[1].scores["score"], atol=1e-4)
    np.testing.assert_allclose(found[0].weights["influence"], 0.5)


def test_a_provider_that_lacks_an_outcome(nested):
    data, results, _ = nested
    whole = casemix.composite(results, weights=WEIGHTS).scores
    top = whole["score"].idxmax()
    fewer = results_of(data.assign(second=data["second"].mask(data["provider"] == top)))
    found = casemix.composite(fewer, weights=WEIGHTS)
    own = found.scores.loc[top]
    assert (whole["stars"][top], own["stars"], own["lacking"]) == (
        3,
        2,
        "second",
    ) and "lacking" in found.notes[0]
    assert np.isnan(casemix.composite(fewer, weights={"first": 1, "second": 5}).scores["score"][top])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"first": 1, "secnd": 1}, "Did you mean"),
        ({"first": 1}, "at least two"),
        ({"first": 1, "second": -1}, "weights"),
        ("equal", "spread"),
    ],
)
def test_bad_weights(nested, weights, message):
    with pytest.raises(InputError, match=message):
        casemix.composite(nested[1], weights=weights)
