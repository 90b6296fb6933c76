"""Clusters of small providers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

import casemix
from casemix.methods.clustering.clusters import pooled_characteristics, space_of, spanning_tree

COLUMNS = {"size": "patients", "numeric": ["beds", "staff"], "categorical": ["kind"]}


def providers(seed=0, n=60):
    rng = np.random.default_rng(seed)
    columns = {
        "patients": rng.integers(1, 70, n),
        "beds": rng.lognormal(4, 1, n),
        "staff": rng.integers(1, 6, n),
        "kind": rng.choice(["a", "b"], n),
        "region": rng.choice(["north", "south"], n),
    }
    return pd.DataFrame(columns, index=[f"P{j}" for j in range(n)])


def rosenbaums(table):
    """The rank-based Mahalanobis distance, as in Design of Observational Studies."""
    ranks = table[["beds", "staff"]].assign(kind=table["kind"] == "a").rank().to_numpy()
    covariance = np.cov(ranks.T)
    ratio = np.sqrt(np.var(np.arange(len(ranks)), ddof=1) / covariance.diagonal())
    return cdist(ranks, ranks, "mahalanobis", VI=np.linalg.inv(covariance * np.outer(ratio, ratio)))


def test_distances_are_rosenbaums_and_the_tree_is_minimal():
    table = providers()
    space, expected = space_of(table, ["beds", "staff"], ["kind"], [], {}), rosenbaums(table)
    np.testing.assert_allclose(cdist(space.points, space.points), expected, atol=1e-9)
    length = expected[np.arange(len(table)), spanning_tree(space)].sum()
    assert length == pytest.approx(minimum_spanning_tree(expected).sum())


@given(seed=st.integers(0, 10**6), scope=st.sampled_from(["small", "all"]), least=st.integers(20, 120))
def test_every_cluster_is_large_enough_in_any_row_order(seed, scope, least):
    table = providers(seed)
    options = {**COLUMNS, "min_patients": least, "scope": scope, "near_exact": ["region"]}
    labels = casemix.cluster_providers(table, **options)
    assert table["patients"].groupby(labels).sum().min() >= least
    assert casemix.cluster_providers(table.sample(frac=1, random_state=1), **options)[table.index].equals(
        labels
    )
    if scope == "small":
        assert (labels == table.index)[table["patients"] >= least].all()
    pooled = table[(table["patients"] < least) | (scope == "all")]
    if pooled.groupby("region")["patients"].sum().min() >= least:
        assert table["region"].groupby(labels).nunique().max() == 1


def test_plain_groups_are_found():
    table = pd.DataFrame({"n": 10, "x": [1, 2, 3, 4, 50, 51, 52, 53], "y": [0] * 4 + [1] * 4})
    labels = casemix.cluster_providers(table, size="n", numeric=["x", "y"])
    assert list(labels) == [labels[0]] * 4 + [labels[4]] * 4 and labels[0] != labels[4]
    assert labels.str.fullmatch(r"Cluster \d+ \(4 providers\)").all()


def test_too_few_small_providers_join_the_nearest_large_one_with_a_warning():
    table = pd.DataFrame({"n": [100, 100, 5], "x": [1, 8, 9]}, index=list("abc"))
    with pytest.warns(UserWarning, match="too few"):
        labels = casemix.cluster_providers(table, size="n", numeric=["x"])
    assert labels["a"] == "a" and labels["b"] == labels["c"]


def test_a_clusters_characteristics_are_weighted_by_size():
    table = pd.DataFrame({"beds": [10.0, 40.0, 7.0], "kind": ["a", "b", "a"]})
    found = pooled_characteristics(
        table, np.array(["C", "C", "D"], object), np.array([1.0, 2, 5]), ["beds"], ["kind"]
    )
    assert list(found["beds"]) == pytest.approx([30, 7]) and list(found["kind"]) == ["b", "a"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"min_patients": 10**6}, "Lower it"),
        ({"size": "patient"}, "Did you mean"),
        ({"numeric": [], "categorical": []}, "Nothing describes"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    with pytest.raises(casemix.InputError, match=message):
        casemix.cluster_providers(providers(), **COLUMNS | change)
