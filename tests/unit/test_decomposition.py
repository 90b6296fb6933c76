"""The eight-way decomposition, against the paper's sums and known truths."""

import numpy as np
import pandas as pd
import pytest

import casemix
from casemix.methods.decomposition.components import NAMES, terms
from casemix.synthetic.designs import decomposition
from casemix.synthetic.designs.decomposition import COLUMNS, identical, truth
from casemix.synthetic.designs.plan import Plan
from tests.pairwise import pairwise_terms

# By quadrature, for the true models of Yu, Liu, Han and Saarela.
TRUE = {
    ("binary", 5): [0.00124, 0.00243, -0.00238, 0.01234, 0.00773, -0.00034, 0.05207, 0.14197],
    ("binary", 10): [0.00100, 0.00406, -0.00243, 0.00707, 0.00981, 0.00037, 0.05063, 0.13968],
    ("continuous", 5): [0.0473, 0.0932, -0.0898, 0.4718, 0.3080, 0.0020, 2.3794, 1],
    ("continuous", 10): [0.0381, 0.1560, -0.0885, 0.2559, 0.3935, 0.0281, 2.3765, 1],
}


def sample(outcome="binary", n=1500, seed=0):
    return truth(outcome, 5).patients(n, np.random.default_rng(seed))


@pytest.mark.parametrize(("groups", "providers"), [(1, 4), (2, 2), (3, 11), (4, 30)])
def test_the_linear_form_equals_the_pairwise_sums(groups, providers):
    rng = np.random.default_rng(providers)
    means = rng.normal(size=(7, groups, providers))
    chances = rng.dirichlet(np.ones(groups), 7), rng.dirichlet(np.full(providers, 0.5), (7, groups))
    np.testing.assert_allclose(terms(means, *chances)[:, :6], pairwise_terms(means, *chances), atol=1e-10)


@pytest.mark.parametrize("design", TRUE)
def test_the_true_models_give_the_true_components(design):
    last_digit = 1e-5 if design[0] == "binary" else 1e-4
    np.testing.assert_allclose(truth(*design).components, TRUE[design], atol=last_digit)


@pytest.mark.parametrize("model", ["fixed", "mixed"])
@pytest.mark.parametrize("outcome", ["binary", "continuous"])
def test_estimates_converge_and_add_up_to_the_variance(outcome, model):
    data, true = sample(outcome, 60_000), np.array(TRUE[outcome, 5])
    found = casemix.decompose(data, **COLUMNS, model=model).components
    assert tuple(found["component"]) == NAMES and found["share"].sum() == pytest.approx(1)
    np.testing.assert_allclose(found["share"], true / true.sum(), atol=0.008)
    assert found["variance"].sum() == pytest.approx(data["y"].var(), rel=0.01)


def test_the_correction_halves_the_bias_at_500_patients():
    asked = {"table": ["bias"], "outcome": ["binary"], "providers": ["10"], "model": ["fixed"]}
    ((_, table),) = decomposition.simulate(Plan(replicates=60, only=asked))
    assert (table["plug_in"] > 10).all() and (table["ratio"] <= 0.5).all()


@pytest.mark.parametrize("outcome", ["binary", "continuous"])
def test_identical_providers_get_no_share_by_default_and_a_plug_in_is_warned_of(outcome):
    data = identical(outcome, np.random.default_rng(0))
    default = casemix.decompose(data, **COLUMNS).components
    assert default["share"].iloc[3:5].sum() < 0.005
    plain = casemix.decompose(data, **COLUMNS, model="fixed", correction="none")
    assert plain.components["share"].iloc[3:5].sum() > 0.01 and "mostly noise" in " ".join(plain.notes)


def test_without_a_group_the_split_is_three_way():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"provider": rng.integers(4, size=40_000), "x": rng.normal(size=40_000)})
    data["y"] = 2 * data["x"] + data["provider"] + rng.normal(size=40_000)
    found = casemix.decompose(data, provider="provider", outcome="y", numeric=["x"]).components
    assert list(found["component"]) == ["case_mix", "provider", "residual"]
    np.testing.assert_allclose(found["variance"], [4, 1.25, 1], rtol=0.03)


@pytest.mark.long
def test_posterior_draws_and_the_bootstrap_agree():
    data = sample("continuous")
    drawn, resampled = (casemix.decompose(data, **COLUMNS, **{way: 120}) for way in ("draws", "bootstrap"))
    np.testing.assert_allclose(drawn.components["se"], resampled.components["se"], rtol=0.35)
    assert drawn.draws.shape == (120, 8)
    assert drawn.components.eval("lower <= variance <= upper").all()


def test_order_names_and_units_change_nothing():
    data = sample()
    other = data.sample(frac=1, random_state=1).assign(
        provider=lambda d: "p" + (9 - d.provider).astype(str),
        group=lambda d: -d.group,
        x2=lambda d: 5 + 9 * d.x2,
    )
    first, second = (casemix.decompose(each, **COLUMNS, draws=20).components for each in (data, other))
    pd.testing.assert_frame_equal(first, second, atol=1e-6)


@pytest.mark.parametrize("model", ["fixed", "mixed"])
def test_an_empty_cell_is_survived_and_told(model):
    found = casemix.decompose(sample().query("provider != 2 or group != 1"), **COLUMNS, model=model, draws=20)
    assert np.isfinite(found.components[["variance", "lower", "upper"]]).all(axis=None)
    assert "1 had no patients" in " ".join(found.notes)


@pytest.mark.parametrize(("model", "library"), [("forest", "sklearn"), ("xgboost", "xgboost")])
@pytest.mark.long
def test_trees_come_near_the_truth_and_say_what_they_chose(model, library):
    pytest.importorskip(library)
    found, true = casemix.decompose(sample("continuous", 2000), **COLUMNS, model=model), TRUE["continuous", 5]
    np.testing.assert_allclose(found.components["share"], np.array(true) / sum(true), atol=0.07)
    assert "cross-validation chose" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"group": "x2"}, "the limit is 12"),
        ({"group": "one"}, "Name a column that varies"),
        ({"group": "site"}, "describes patients"),
        ({"provider": "one"}, "only one is analysed"),
        ({"draws": 50, "bootstrap": 50}, "Keep one"),
        ({"model": "forest", "draws": 50}, "Use bootstrap"),
    ],
)
def test_what_cannot_be_decomposed_is_explained(change, message):
    data = sample(n=300).assign(one=1, site=lambda d: d.provider % 2)
    with pytest.raises(casemix.InputError, match=message):
        casemix.decompose(data, **COLUMNS | change)
