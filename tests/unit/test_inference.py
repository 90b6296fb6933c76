"""Flags, contrasts, the test of equality, ranks and the funnel."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import casemix
from casemix.methods.compare.contrasts import range_deviate
from casemix.synthetic.designs import ranking
from casemix.synthetic.designs.plan import Plan
from tests.support import SMALL, small_data


@pytest.mark.parametrize("providers", [2, 10, 200])
def test_the_critical_value_for_all_pairs_is_tukeys(providers):
    expected = stats.studentized_range.ppf(0.95, providers, np.inf) / np.sqrt(2)
    assert range_deviate(providers, 0.95) == pytest.approx(expected, rel=1e-5)


def least_squares(data):
    """Provider levels and their covariance, from the full regression."""
    levels = pd.get_dummies(data["provider"]).to_numpy(float)
    design = np.column_stack([levels, data[["x1", "x2"]], pd.get_dummies(data["c1"], drop_first=True)])
    design = design.astype(float)
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ design.T @ data["y"]
    residuals = data["y"].to_numpy() - design @ coefficients
    return design, inverse, coefficients, residuals


def test_contrasts_are_those_of_the_full_regression():
    data = small_data(event_rate=None)
    design, inverse, coefficients, residuals = least_squares(data)
    covariance = inverse * (residuals @ residuals) / (len(design) - design.shape[1])
    found = casemix.standardize(data, **SMALL, method="fixed_effects").contrasts("P0001")
    np.testing.assert_allclose(found["difference"], coefficients[0] - coefficients[1:12])
    variances = covariance[0, 0] + covariance.diagonal()[1:12] - 2 * covariance[0, 1:12]
    np.testing.assert_allclose(found["se"], np.sqrt(variances))
    assert ((found["p_value"] < 0.05) == ((found["lower"] > 0) | (found["upper"] < 0))).all()
    assert (found["upper"] - found["lower"] >= 2 * 1.959 * found["se"]).all()


def test_in_large_samples_the_test_of_equality_is_the_robust_wald_test():
    data = small_data(providers=6, median_size=3000, event_rate=None, quality_sd=0.03)
    design, inverse, coefficients, residuals = least_squares(data)
    sandwich = inverse @ (design.T * residuals**2) @ design @ inverse
    gaps = np.eye(6, design.shape[1])[1:] - np.eye(1, design.shape[1])
    wald = (gaps @ coefficients) @ np.linalg.solve(gaps @ sandwich @ gaps.T, gaps @ coefficients)
    found = casemix.standardize(data, **SMALL, method="fixed_effects").equality
    assert stats.norm.isf(found["p_value"]) == pytest.approx(stats.norm.isf(stats.chi2.sf(wald, 5)), abs=0.1)


def test_providers_far_apart_are_ranked_and_flagged_with_certainty():
    data = small_data(providers=5, median_size=200, event_rate=None, quality_sd=0)
    data["y"] += 3 * data["provider"].str[-1].astype(int)
    lower, higher = (casemix.standardize(data, **SMALL, better=way).ranks for way in ("lower", "higher"))
    for column in ("rank", "rank_lower", "rank_upper", "simultaneous_lower", "simultaneous_upper"):
        assert list(lower[column]) == [1, 2, 3, 4, 5] == list(higher[column][::-1])
    assert list(lower["flag"].iloc[[0, -1]]) == ["better", "worse"] == list(higher["flag"].iloc[[-1, 0]])
    assert list(lower["chance_top"]) == [1, 0, 0, 0, 0] == list(higher["chance_bottom"])


@pytest.mark.long
def test_identical_providers_are_seldom_flagged_and_their_rank_sets_cover():
    asked = {"providers": ["identical"], "outcome": ["7%"], "target": ["system"]}
    ((_, table),) = ranking.simulate(Plan(replicates=34, only=asked))
    assert table["any_flag"].item() <= 0.06 and table["simultaneous_covers"].item() >= 0.94


def test_a_rank_lies_in_its_range_and_that_in_the_simultaneous_one():
    ranks = casemix.standardize(small_data(providers=40, quality_sd=1), **SMALL).ranks
    order = ["simultaneous_lower", "rank_lower", "rank", "rank_upper", "simultaneous_upper"]
    assert all((ranks[a] <= ranks[b]).all() for a, b in itertools.pairwise(order))
    assert ranks["chance_top"].sum() == pytest.approx(8) and (ranks["rank_lower"] > 1).any()


def test_the_quintile_table_counts_the_moves():
    data = small_data(providers=40, event_rate=None)
    data["y"] += data["x1"] * (data["provider"].str[-1].astype(int) - 4.5) / 10
    first, second = (casemix.standardize(data, **SMALL, target=each) for each in (None, {"x1": 1.0}))
    fifths = [pd.qcut(each.smoothed["estimate"], 5, labels=False) for each in (first, second)]
    shifts = first.rank_shifts(second)
    assert list(shifts.quintiles["providers"]) == list(pd.crosstab(*fifths).to_numpy().ravel())
    assert shifts.summary["same_quintile"].item() == (fifths[0] == fifths[1]).sum() < 40


def test_survival_has_the_same_funnel_as_death():
    data = small_data(providers=30)
    death, survival = (casemix.standardize(data.assign(y=y), **SMALL).funnel for y in (data.y, 1 - data.y))
    pd.testing.assert_frame_equal(death.providers, survival.providers, atol=1e-6)
    assert survival.reversed and not death.reversed and "did not" in repr(survival)
