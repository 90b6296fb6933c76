"""Subgroup effects, against a general solver, textbook tests and known truths."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import casemix
from casemix.methods.subgroups import kgsbps
from casemix.methods.subgroups.subgroup_options import METHODS
from casemix.synthetic.designs import subgroups as design
from casemix.synthetic.designs.plan import Plan
from casemix.synthetic.designs.subgroups import COVARIATES, EFFECTS, four_subgroups, patients


def sample(seed=0, size=150, **how):
    return patients(np.random.default_rng(seed), size=size, **how)


def effects(data, subgroups=None, **options):
    options = {"treatment": "treated", "outcome": "OM1", "numeric": COVARIATES, **options}
    return casemix.subgroup_effects(data, subgroups=subgroups or four_subgroups(data), **options)


def overlapping(data):
    return {"early": data["group"] <= 2, "high": data["x2"] > 0.5, "marked": data["x4"] == 1}


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("scheme", [four_subgroups, overlapping])
def test_gsbps_solves_the_papers_loss_and_balances_exactly(scheme, estimand):
    data = sample()
    masks, t = scheme(data), data["treated"].to_numpy()
    x = np.column_stack([np.ones(len(data)), data[COVARIATES]])
    terms = np.hstack([x, *(x * np.array(mask)[:, None] for mask in masks.values())])
    score = terms @ cp.Variable(terms.shape[1])
    loss = cp.sum(cp.exp(score[~t])) - cp.sum(score[t])
    if estimand == "ate":
        loss += cp.sum(cp.exp(-score[t])) + cp.sum(score[~t])
    cp.Problem(cp.Minimize(loss)).solve(solver="CLARABEL")
    p = special.expit(score.value)
    expected = np.where(t, 1 / p, 1 / (1 - p)) * (1 if estimand == "ate" else p)

    found = effects(data, masks, estimand=estimand)
    np.testing.assert_allclose(found.weights, expected, rtol=1e-3)
    assert np.abs((found.weights * (2 * t - 1)) @ terms).max() < 1e-6
    assert found.balance["after"].abs().max() < 1e-6 < found.balance["before"].abs().max()
    assert set(found.effects["status"]) == {"solved"}


def likeliest(x, t):
    x = np.column_stack([np.ones(len(x)), x]).astype(float)
    return special.expit(x @ optimize.root(lambda b: x.T @ (t - special.expit(x @ b)), 0 * x[0]).x)


def test_the_logistic_comparators_are_maximum_likelihood():
    data = sample()
    t = data["treated"].to_numpy()
    whole = likeliest(data[COVARIATES].join(pd.get_dummies(data["group"], drop_first=True)), t)
    apart = np.concatenate([likeliest(d[COVARIATES], d["treated"]) for _, d in data.groupby("group")])
    for method, p in {"logistic": whole, "logistic_by_subgroup": apart}.items():
        np.testing.assert_allclose(effects(data, method=method).weights, 1 / np.where(t, p, 1 - p), rtol=1e-6)


def test_cbps_balances_overall_but_not_in_subgroups():
    worst = effects(sample(), method="cbps").balance.groupby("subgroup")["after"].agg(lambda d: d.abs().max())
    assert worst["(overall)"] < 1e-6 and worst.drop("(overall)").min() > 0.01


@pytest.mark.parametrize("method", ["logistic_by_subgroup", "sbps"])
def test_methods_that_need_disjoint_subgroups_say_so(method):
    data = sample()
    with pytest.raises(casemix.InputError, match="needs disjoint subgroups"):
        effects(data, overlapping(data), method=method)


def test_without_covariates_the_interval_is_welchs():
    data = sample()
    found = effects(data, numeric=[]).effects
    for row, (_, own) in zip(found.itertuples(), data.groupby("group"), strict=True):
        welch = stats.ttest_ind(own["OM1"][own["treated"]], own["OM1"][~own["treated"]], equal_var=False)
        assert (row.lower, row.upper) == pytest.approx(tuple(welch.confidence_interval()), rel=1e-6)


def test_the_bootstrap_agrees_with_the_sandwich_and_simultaneous_intervals_are_wider():
    found = effects(sample(size=500), bootstrap=200)
    table = found.effects
    np.testing.assert_allclose(table["bootstrap_se"], table["se"], rtol=0.2)
    widening = (table["simultaneous_upper"] - table["estimate"]) / (table["upper"] - table["estimate"])
    np.testing.assert_allclose(widening, stats.norm.ppf((1 + 0.95**0.25) / 2) / 1.96, rtol=0.01)
    assert found.equality.p_value < 1e-9 and found.equality.df == 3


@pytest.mark.long
def test_table_1_is_reproduced_with_honest_intervals():
    (_, table), (_, jointly) = design.simulate(Plan(200, only={"table": ["1"], "method": ["gsbps"]}))
    np.testing.assert_allclose(table["rmse"], table["printed_rmse"], rtol=0.2)
    assert 0.93 <= table["coverage"].mean() <= 0.97 and jointly["rejections"].mean() <= 0.08


def test_the_kernel_removes_the_bias_that_balanced_means_leave():
    data = sample(size=500, propensity="PS2")
    plain, curved = (effects(data, outcome="OM2", method=method) for method in ("gsbps", "kgsbps"))
    errors = [np.linalg.norm(each.effects["estimate"] - EFFECTS) for each in (plain, curved)]
    assert errors[0] > 3 * errors[1]
    tried = curved.bandwidths
    assert list(tried.index[tried["chosen"]]) == [tried.query("overall <= 0.1")["in_subgroups"].idxmin()]


def test_the_low_rank_features_are_the_kernels_leading_components():
    x = np.random.default_rng(0).normal(size=(400, 2))
    features, share = kgsbps.kernel_features(x, 4.0)
    values = np.linalg.eigvalsh(np.exp(-cdist(x, x, "sqeuclidean") / 4.0))[::-1]
    assert features.shape[1] == np.searchsorted(values.cumsum() / 400, 0.99) + 1 and share >= 0.99
    np.testing.assert_allclose((features**2).sum(axis=0), values[: features.shape[1]], rtol=0.03)


def test_the_kernel_method_fails_openly_when_the_arms_do_not_overlap():
    data = sample(size=40).assign(x3=lambda d: d.x3 + 12 * d.treated)
    found = effects(data, method="kgsbps")
    assert set(found.effects["status"]) == {"failed"} and found.effects["estimate"].isna().all()
    assert found.weights.isna().all() and "no bandwidth" in found.effects["reason"][0]


def test_a_level_in_one_arm_is_named_and_nothing_else_is_relaxed():
    data = sample().assign(rare=lambda d: (d.index % 10 == 0) & ((d.group != 2) | d.treated))
    found = effects(data, numeric=[*COVARIATES, "rare"])
    assert list(found.effects["status"]) == ["solved", "relaxed", "solved", "solved"]
    off = found.balance[(found.balance["after"].abs() > 1e-6) & (found.balance["subgroup"] != "(overall)")]
    assert off[["subgroup", "column"]].to_numpy().tolist() == [["2", "rare"]] and off["relaxed"].all()
    assert "rare" in found.effects["reason"][1]


@pytest.mark.parametrize("method", METHODS)
def test_a_subgroup_with_an_empty_arm_gets_a_status_and_the_others_results(method):
    found = effects(sample(size=80).query("group != 3 or treated"), method=method).effects
    assert list(found["estimate"].isna()) == [False, False, True, False]
    assert found["status"][2] not in ("solved", "relaxed") and found["reason"][2]


def test_order_and_units_change_nothing_and_every_patient_is_accounted_for():
    data = sample().astype({"treated": object})
    data.loc[0, "OM1"], data.loc[1, "treated"] = np.nan, None
    first, second = (
        effects(data),
        effects(data.sample(frac=1, random_state=0).assign(x1=lambda d: 3 - 7 * d.x1)),
    )
    pd.testing.assert_frame_equal(first.effects, second.effects, atol=1e-7)
    assert list(first.exclusions["reason"]) == ["outcome missing", "treatment missing"]
    assert first.weights.isna().sum() == 2


def test_one_provider_can_be_set_against_the_rest():
    data = sample().assign(site=lambda d: np.where(d.treated, "A", np.where(d.index % 2, "B", "C")))
    pd.testing.assert_frame_equal(effects(data, treatment="site", treated="A").effects, effects(data).effects)


def sites(decided):
    """In the `decided` sites, treatment follows age almost exactly. It has no effect anywhere."""
    rng, n = np.random.default_rng(3), 600
    data = pd.DataFrame(
        {"age": rng.normal(70, 10, n), "frailty": rng.normal(size=n), "y": rng.normal(size=n)}
    )
    data["site"] = np.resize(list("wxy"), n)
    by_age = data["age"] + rng.normal(0, 1, n) > 70
    return data.assign(treated=by_age.where(data["site"].isin(list(decided)), rng.random(n) < 0.5))


def by_site(data, more=None, **options):
    masks = {site: data["site"] == site for site in "wxy"} | (more or {})
    found = effects(data, masks, outcome="y", numeric=["age", "frailty"], **options)
    return pd.concat([found.effects, found.overall])


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("method", ["gsbps", "logistic"])
def test_separated_arms_get_no_effect(method, estimand):
    found = by_site(sites("wxy"), method=method, estimand=estimand)
    assert set(found["status"]) == {"no overlap"} and found["estimate"].isna().all()
    assert found["reason"].str.contains("do not overlap.* age").all()


def test_arms_that_only_a_combination_of_columns_separates_get_no_effect():
    data = sites("").assign(treated=lambda d: (d["age"] - 70) / 10 + d["frailty"] > 0)
    assert set(by_site(data)["status"]) == {"no overlap"}


@pytest.mark.parametrize("overlaps", [False, True])
@pytest.mark.parametrize("method", ["gsbps", "kgsbps"])
def test_a_subgroup_with_no_overlap_does_not_spoil_the_others(method, overlaps):
    data = sites("w")
    found = by_site(data, {"frail": data["frailty"] > 0} if overlaps else None, method=method)
    assert list(found["status"]) == ["no overlap", "solved", "solved", *["partial"] * (1 + overlaps)]
    assert ((found["lower"] < 0) & (found["upper"] > 0))[1:].all()
