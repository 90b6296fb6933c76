"""The regulators' rules, against their published figures, SciPy and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from casemix import InputError, standardized_ratios
from casemix.methods.compare.rules import RULES
from casemix.methods.compare.rules.empirical_null import mid_p_scores
from casemix.synthetic.designs.regulators import totals
from tests.support import DATA, needs_data

each_rule = pytest.mark.parametrize("rule", RULES)


def made(providers=60, spread=0.1, seed=0):
    return totals(np.random.default_rng(seed), providers, spread)[["provider", "observed", "expected"]]


@needs_data
def test_every_published_shmi_band_and_limit():
    data = pd.read_csv(DATA / "published" / "shmi.csv")
    found = standardized_ratios(
        data, provider="PROVIDER", observed="OBSERVED", expected="EXPECTED", rule="shmi", by="DATE"
    ).ratios
    assert len(found) == 726 and np.allclose(found[["lower", "upper"]], data[["OD_LL", "OD_UL"]], 0, 1e-4)
    assert (
        found["band"].tolist() == data["OD_BANDING"].map({1: "higher", 2: "as expected", 3: "lower"}).tolist()
    )


@needs_data
def test_the_published_programmes_that_meet_the_review_criterion():
    data = pd.read_csv(DATA / "published" / "srtr.csv")
    found = standardized_ratios(data, provider="center", rule="srtr_review", by="organ").ratios
    higher = found["band"] == "higher"
    assert higher[data["transplants"] >= 10].sum() == 9 and higher[data["tier"] == 1].all()


def test_the_review_criterion_is_that_of_the_gamma_posterior():
    data = made(200, 0.4)
    posterior = stats.gamma(data["observed"] + 2, scale=1 / (data["expected"] + 2))
    reviewed = (posterior.sf(1.2) > 0.75) | (posterior.sf(2.5) > 0.1)
    found = standardized_ratios(data, rule="srtr_review").ratios
    assert list(found["band"] == "higher") == list(reviewed) and 10 < reviewed.sum() < 100
    assert "srtr_review" in " ".join(standardized_ratios(data, rule="srtr").notes)


def test_mid_p_limits_leave_half_the_counts_own_chance_in_each_tail():
    data = pd.DataFrame({"provider": list("abcd"), "observed": [0, 1, 10, 400], "expected": [3.2, 2, 5, 390]})
    found, events = standardized_ratios(data, rule="mid_p", total=[]).ratios, data["observed"]
    lower, upper = (stats.poisson(found[end] * data["expected"]) for end in ("lower", "upper"))
    assert np.allclose(upper.cdf(events - 1) + upper.pmf(events) / 2, 0.025)
    assert np.allclose((lower.sf(events) + lower.pmf(events) / 2)[1:], 0.025) and found["lower"][0] < 1e-9
    assert list(found["band"]) == ["lower", "as expected", "higher", "as expected"]


def test_no_band_under_the_least_expected_count():
    data = pd.DataFrame({"provider": list("ab"), "observed": [9, 30], "expected": [0.9, 10]})
    found = standardized_ratios(data, min_expected=1).ratios
    assert list(found["band"]) == ["", "higher"] and found["ratio"][0] == 10
    with pytest.raises(InputError, match="Lower min_expected"):
        standardized_ratios(data, min_expected=11)


@pytest.mark.parametrize("regions_first", [True, False])
def test_regions_among_the_providers_are_totals(regions_first):
    data = made(20).round(1).assign(provider=[f"h{k}" for k in range(20)])
    sums = data.groupby(np.arange(20) // 5).sum().assign(provider=list("NESW"))
    rows = [[sums[k : k + 1], data[5 * k : 5 * k + 5]][:: 1 if regions_first else -1] for k in range(4)]
    country = data.groupby(np.zeros(20)).sum().assign(provider="Wales")
    found = standardized_ratios(pd.concat([country, *map(pd.concat, rows)], ignore_index=True))
    assert list(found.ratios["provider"]) == list(data["provider"])
    assert sorted(found.exclusions["provider"]) == ["E", "N", "S", "W", "Wales"]


def test_no_provider_is_taken_for_a_region_by_chance():
    for seed in range(10):
        assert standardized_ratios(made(150, seed=seed).round(0)).exclusions.empty


@needs_data
def test_every_published_srtr_ratio_interval_and_tier():
    data = pd.read_csv(DATA / "published" / "srtr.csv")
    found = standardized_ratios(data, provider="center", rule="srtr", by="organ").ratios
    assert len(found) == 81 and found["tier"].tolist() == data["tier"].tolist()
    assert np.allclose(found[["ratio", "lower", "upper"]], data[["hazard_ratio", "lower", "upper"]], 0, 1e-5)


@needs_data
def test_new_yorks_bands_with_its_state_rows_known_by_their_figures():
    data = pd.read_csv(DATA / "published" / "new_york_cardiac.csv")
    data["expected"] = data["Number of Cases"] * data["Expected Mortality Rate"] / 100
    by = ["Procedure", "Year of Hospital Discharge"]
    found = standardized_ratios(data, provider="Facility ID", observed="Number of Deaths", by=by)
    published = data["Comparison Results"].str.extract("(higher|lower)")[0].fillna("as expected")
    assert (len(found.ratios), len(found.exclusions)) == (2757, 55)
    assert (found.ratios["band"] != published[found.ratios.index]).sum() == 2


def test_poisson_bands_are_exact_tests():
    found = standardized_ratios(made(200, 0.3)).ratios
    observed, expected = found["observed"], found["expected"]
    assert np.allclose(stats.poisson.cdf(observed, found["upper"] * expected), 0.025)
    assert ((stats.poisson.sf(observed - 1, expected) < 0.025) == (found["band"] == "higher")).all()
    assert ((stats.poisson.cdf(observed, expected) < 0.025) == (found["band"] == "lower")).all()


def test_shmi_trims_a_tenth_at_each_end():
    z = np.array([-9, -3, -2, -1, 0, 0.5, 1, 2, 3, 9.0])
    data = pd.DataFrame({"provider": range(10), "observed": (1e8 * np.exp(z / 1e4)).round(), "expected": 1e8})
    # Eight scores are left, whose squares sum to 28.25.
    half = 1.959964 * np.sqrt(1e-8 + (28.25 - 7) / 7e8)
    assert np.log(standardized_ratios(data, rule="shmi").ratios["upper"]).tolist() == pytest.approx(
        [half] * 10, 1e-4
    )


def test_the_srtr_score_against_adaptive_quadrature():
    data = pd.DataFrame(
        {"provider": list("abcd"), "observed": [0, 3, 40, 900], "expected": [0.2, 6, 30, 930]}
    )
    for row in standardized_ratios(data, rule="srtr", total=[]).ratios.itertuples():
        ratio = stats.gamma(row.observed + 2, scale=1 / (row.expected + 2))
        assert row.score == pytest.approx(
            ratio.expect(lambda r: 1 / (1 + r**10), lb=0, ub=ratio.isf(1e-12)), abs=1e-6
        )


def test_mid_p_scores_stay_finite():
    observed, expected = np.array([0, 1, 7, 30.0]), np.array([3, 0.2, 7, 12])
    mid = stats.poisson.cdf(observed, expected) - stats.poisson.pmf(observed, expected) / 2
    assert mid_p_scores(observed, expected) == pytest.approx(stats.norm.ppf(mid))
    assert mid_p_scores(np.array([0, 9000.0]), np.array([5000, 1000])) == pytest.approx(
        [-100, 153.5], abs=0.1
    )


def test_the_empirical_null_flags_one_in_twenty_at_every_size_and_finds_outliers():
    data = totals(np.random.default_rng(1), 9000, 0.15, outliers=0.03)
    flagged = {
        rule: standardized_ratios(data, rule=rule).ratios["band"] != "as expected"
        for rule in ("empirical_null", "poisson")
    }
    sound = {rule: each[~data["outlying"]].groupby(data["third"]).mean() for rule, each in flagged.items()}
    assert sound["empirical_null"].between(0.038, 0.062).all() and sound["poisson"].iloc[2] > 0.2
    assert flagged["empirical_null"][data["outlying"]].mean() > 0.9


@each_rule
def test_awkward_rows_are_shown_and_change_no_other_provider(rule):
    plain = made()
    odd = [
        ("hidden", "<5", 40),
        ("edge", "1-10", 12),
        ("star", "*", 3),
        ("empty", 0, 0),
        ("Total", 9999, 9999),
    ]
    data = pd.concat([plain, pd.DataFrame(odd, columns=plain.columns)], ignore_index=True)
    result = standardized_ratios(data, rule=rule)
    found, alone = result.ratios, standardized_ratios(plain, rule=rule).ratios
    pd.testing.assert_frame_equal(found.head(60), alone, check_dtype=False)
    assert found["band"].tail(4).tolist() == ["lower", "", "", ""] and (found["reason"].tail(4) != "").all()
    assert found["ratio"].tail(4).isna().all() and result.exclusions["provider"].tolist() == ["Total"]
    assert all(name in "".join(result.notes) for name, *_ in odd)


@each_rule
def test_no_events_is_lower_only_when_that_is_unlikely(rule):
    data = pd.concat([made(), pd.DataFrame({"provider": ["a", "b"], "observed": 0, "expected": [0.8, 25]})])
    found = standardized_ratios(data, rule=rule).ratios
    assert found["band"].tail(2).tolist() == ["as expected", "lower"] and np.isfinite(found["upper"]).all()


@each_rule
def test_the_funnel_agrees_with_the_bands(rule):
    result = standardized_ratios(made(150, 0.25), rule=rule)
    data = result.plot(provider=3).to_dict()["datasets"]
    marks, limits = pd.DataFrame(data["providers"]), pd.DataFrame(data["limits"])
    lower, upper = (np.interp(marks["volume"], limits["volume"], limits[end]) for end in ("lower", "upper"))
    drawn = np.select([marks["value"] > upper, marks["value"] < lower], ["higher", "lower"], "as expected")
    assert drawn.tolist() == marks["band"].tolist() and (drawn != "as expected").any()
    assert set() < {each["name"] for each in data["labels"]} <= set(marks["provider"][drawn != "as expected"])


def test_a_total_row_is_known_by_its_sum_unless_told_otherwise():
    data = made(8).astype({"provider": str})
    data.loc[8] = ["X99", data["observed"].sum(), data["expected"].sum()]
    data.loc[0, "provider"] = "Total Care Clinic"
    assert standardized_ratios(data).exclusions["provider"].tolist() == ["X99"]
    assert len(standardized_ratios(data, total=[]).ratios) == 9


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"observed": 2.5}, {}, "whole numbers"),
        ({"expected": -1}, {}, "not negative"),
        ({"observed": "many"}, {}, "must hold numbers"),
        ({"expected": 0}, {}, "No provider has both"),
        ({"provider": "a"}, {"rule": "shmi"}, "tell them apart in by"),
        ({}, {"rule": "SHMI"}, "Did you mean 'shmi'"),
        ({}, {"total": "England"}, "no row is named"),
    ],
)
def test_bad_totals_are_explained(change, arguments, message):
    with pytest.raises(InputError, match=message):
        standardized_ratios(made().assign(**change), **arguments)


def test_thousands_are_read_only_where_they_cannot_be_decimals():
    data = pd.DataFrame({"provider": ["a", "b"], "observed": ["1,200", "<5"], "expected": ["1,000.0", "3"]})
    assert standardized_ratios(data).ratios["ratio"][0] == 1.2
    with pytest.raises(InputError, match="1,000"):
        standardized_ratios(data.assign(expected="1,000"))


def test_missing_cells_do_not_make_a_total_of_a_large_provider():
    cells = {"observed": [1030, "*", 60, 2411], "expected": [None, 3.5, 30, 2500]}
    data = pd.DataFrame({"provider": list("abcd"), **cells})
    assert standardized_ratios(data).exclusions.empty
    assert len(standardized_ratios(data.replace({2411: 1093})).exclusions) == 1
