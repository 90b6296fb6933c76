"""Q, tau and shrunken estimates from a table of estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from casemix import InputError
from casemix.api.variation import heterogeneity
from tests.variation import FROM_R, providers


def test_it_matches_metafor():
    found, expected = heterogeneity(providers()), FROM_R["spread"]
    for name in ("q", "p_value", "tau", "mean"):
        assert getattr(found, name) == pytest.approx(expected[name], rel=1e-7)
    assert [found.tau_lower, found.tau_upper] == pytest.approx(expected["interval"], rel=1e-7)
    np.testing.assert_allclose(found.estimates["shrunken"], expected["shrunken"], atol=1e-8)


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_equal_errors_have_a_closed_form(confidence):
    estimate = np.array([1.0, 4, 2, 9, 7, 3])
    found = heterogeneity(pd.DataFrame({"estimate": estimate, "se": 0.5}), confidence=confidence)
    variance, tails = estimate.var(ddof=1), [(1 + confidence) / 2, (1 - confidence) / 2]
    assert found.tau**2 == pytest.approx(variance - 0.25)
    ends = np.square([found.tau_lower, found.tau_upper])
    assert ends == pytest.approx(5 * variance / chi2.ppf(tails, 5) - 0.25)
    assert found.reliability == pytest.approx(1 - 0.25 / variance)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_only_rescale_it(unit):
    table = providers()
    plain = heterogeneity(table)
    scaled = heterogeneity(table.assign(estimate=(table["estimate"] + 3) * unit, se=table["se"] * unit))
    assert (scaled.q, scaled.tau_upper / unit) == pytest.approx((plain.q, plain.tau_upper))
    np.testing.assert_allclose(scaled.estimates["shrunken_se"] / unit, plain.estimates["shrunken_se"], 1e-6)


def test_equal_estimates_do_not_prove_that_providers_are_identical():
    found = heterogeneity(pd.DataFrame({"estimate": [0.25] * 8, "se": 0.05}))
    assert (found.tau, found.tau_upper, found.p_value) == (0, 0, 1)
    assert "does not show that providers are identical" in found.notes[0]
    assert (found.estimates["shrunken_se"] > 0.05 / np.sqrt(8)).all()


def test_shrunken_intervals_cover_when_tau_is_often_estimated_as_zero():
    rng, covered, errors = np.random.default_rng(0), [], []
    for _ in range(40):
        truth, se = rng.normal(0, 0.4, 20), rng.uniform(0.7, 1.5, 20)
        found = heterogeneity(pd.DataFrame({"estimate": rng.normal(truth, se), "se": se})).estimates
        covered.append((found["shrunken_lower"] <= truth) & (truth <= found["shrunken_upper"]))
        errors.append(found[["estimate", "shrunken"]].sub(truth, axis=0).pow(2).mean())
    raw, shrunken = np.mean(errors, axis=0)
    assert np.mean(covered) >= 0.93 and shrunken < raw / 3


def test_rows_without_an_estimate_are_counted_and_keep_their_place():
    table = providers().set_axis(["same"] * 40)
    table.iloc[[3, 7], table.columns.get_loc("se")] = np.nan
    found = heterogeneity(table)
    assert found.q == heterogeneity(table.dropna()).q and "2 providers" in found.notes[0]
    assert list(np.flatnonzero(found.estimates["shrunken"].isna())) == [3, 7]
    assert "38 providers" in repr(found) and "<table" in found._repr_html_()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="se"), "no column 'se'"),
        (lambda t: t.head(1), "2 or more providers"),
        (lambda t: t.assign(se=t["se"].mask(t.index == 4, 0)), "above zero, and is not in 1 row: 4"),
        (lambda t: t.assign(se=np.inf), "finite numbers"),
        (lambda t: t.assign(estimate="12%"), "finite numbers"),
        (lambda t: t.assign(outcome=["a", "b"] * 20), "more than one outcome"),
        (lambda t: t.assign(method="hierarchical"), "already shrunken"),
        (lambda t: pd.concat([t, t.head(1)]), "more than one row for provider P01"),
        (lambda t: t.to_numpy(), "must be a pandas DataFrame"),
        (heterogeneity, "result.estimates"),
    ],
)
def test_bad_tables_are_refused(spoil, message):
    table = spoil(providers())
    with pytest.raises(InputError, match=message):
        heterogeneity(table)
