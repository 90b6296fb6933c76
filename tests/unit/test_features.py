import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from casemix import InputError, standardize
from casemix.methods.core.cohort import assemble
from casemix.methods.core.features import Features
from tests.support import SMALL, small_data

DATA = small_data(median_size=150, event_rate=None).assign(x2=lambda data: (10 * data["x2"]).round() + 70)
EVERY = {
    "squared_components": ["x1", "x2"],
    "quantiles": {"x2": 3},
    "splines": {"x1": 4},
    "interactions": [["x2", "c1"]],
    "segments": {"high": {"x2": {"min": 75}, "c1": ["a", "b"]}},
}


def features_of(features, data=DATA):
    """The added columns in their own units, on the data's index."""
    cohort = assemble(data, data["provider"], ["x1", "x2"], ["c1"], features=Features.checked(features))
    frame = pd.DataFrame(cohort.coded.in_units(cohort.x), cohort.positions, cohort.coded.names)
    return frame.sort_index()[[column.name for column in cohort.coded.columns if column.sources]]


def test_quantile_groups_are_those_of_pandas_with_ties_at_the_cuts():
    cuts = DATA["x2"].quantile([1 / 3, 2 / 3], interpolation="lower")
    found = features_of({"quantiles": {"x2": 3}})
    np.testing.assert_allclose(
        found, pd.get_dummies(pd.cut(DATA["x2"], [-np.inf, *cuts, np.inf])), atol=1e-12
    )
    assert found.columns[0] == f"x2 group=up to {cuts.iloc[0]:g}"


def test_a_missing_number_is_in_no_group_and_no_segment():
    data = DATA.assign(x2=DATA["x2"].mask(DATA.index < 50))
    found = features_of({"quantiles": {"x2": [60]}, "segments": {"any": {"x2": {"min": 0}}}}, data)
    np.testing.assert_allclose(found.sum(axis=1), np.where(DATA.index < 50, 0, 2), atol=1e-12)


def test_the_spline_spans_the_natural_cubic_splines_on_its_knots():
    knots, x = [-1.5, -0.2, 0.4, 1.5], DATA["x1"]
    natural = CubicSpline(knots, [0.3, -1, 2, 0.5], bc_type="natural")
    inside = x.clip(-1.5, 1.5)
    curve = natural(inside) + natural(inside, 1) * (x - inside)
    basis = np.column_stack([np.ones(len(x)), x, features_of({"splines": {"x1": knots}})])
    assert basis.shape[1] == 4
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, curve)[0], curve, atol=1e-9)


def test_components_interactions_and_segments_are_what_they_say():
    found = features_of(EVERY)
    scores = (DATA[["x1", "x2"]] - DATA[["x1", "x2"]].mean()) / DATA[["x1", "x2"]].std(ddof=0)
    left, singular, _ = np.linalg.svd(scores, full_matrices=False)
    np.testing.assert_allclose(found.iloc[:, :2], (left * singular) ** 2, atol=1e-9)
    np.testing.assert_allclose(found["x2 × c1=b"], scores["x2"] * (DATA["c1"] == "b"), atol=1e-9)
    np.testing.assert_allclose(found.iloc[:, -1], (DATA["x2"] >= 75) & (DATA["c1"] != "c"), atol=1e-12)


def test_units_order_and_level_names_change_no_estimate():
    other = DATA.assign(x1=32 + 1.8 * DATA["x1"], c1=DATA["c1"].replace("c", "0")).sample(
        frac=1, random_state=0
    )
    first, second = (standardize(data, **SMALL, features=EVERY).estimates for data in (DATA, other))
    np.testing.assert_allclose(first["estimate"], second["estimate"], atol=1e-7)


def test_features_remove_the_bias_of_a_curved_outcome():
    spread = DATA["provider"].str[-2:].astype(int) / 8 + 0.4
    data = DATA.assign(x1=DATA["x1"] * spread, y=lambda data: data["x1"] ** 2 + 0.01 * DATA["y"])
    plain, squared = (
        standardize(data, **SMALL, features=features).estimates["estimate"]
        for features in (None, {"interactions": [["x1", "x1"]]})
    )
    assert plain.std() > 0.5
    np.testing.assert_allclose(squared, data["y"].mean(), atol=0.02)


def test_a_patients_features_are_her_own_and_the_cohorts_where_she_leaves_covariates_out():
    found = standardize(DATA, **SMALL, features=EVERY, target={"x2": 75}).target_means
    # She is just at the upper cut, which belongs to the group below it.
    assert found.filter(like="x2 group").tolist() == [0, 1, 0]
    assert found.filter(like="x2 group").index[1].endswith(" to 75")
    assert found.filter(like="high").item() == pytest.approx((DATA["c1"] != "c").mean())
    expected = features_of(EVERY).filter(like="spline").mean()
    np.testing.assert_allclose(found.filter(like="spline"), expected)


def test_stated_means_must_include_those_of_their_features():
    features = {"quantiles": {"x2": [70]}}
    with pytest.raises(InputError, match="'x2 group=up to 70'"):
        standardize(DATA, **SMALL, features=features, target_means={"x2": 72})
    stated = {"x2": 72, "x2 group=up to 70": 0.4, "x2 group=over 70": 0.6}
    found = standardize(DATA, **SMALL, features=features, target_means=stated).target_means
    assert found[list(stated)].to_dict() == pytest.approx(stated)


def test_only_features_that_mean_the_same_in_both_cohorts_carry_over():
    fixed = {"quantiles": {"x2": [70]}, "splines": {"x1": [-1, 0, 1]}, "segments": EVERY["segments"]}
    later, earlier = DATA[DATA["x1"] > -1.2], standardize(DATA, **SMALL, features=fixed)
    found = standardize(later, **SMALL, features=fixed, target=earlier).target_means
    pd.testing.assert_series_equal(found, earlier.target_means)
    for moving in ({"squared_components": True}, {"interactions": [["x1", "c1"]]}, {"splines": {"x1": 3}}):
        with pytest.raises(InputError, match="change with the cohort"):
            standardize(later, **SMALL, features=moving, target=standardize(DATA, **SMALL, features=moving))


def test_a_covariate_left_to_the_model_takes_its_features_with_it():
    balance = standardize(DATA, **SMALL, features={"splines": {"x1": 3}}, leave_to_model=["x1"]).balance
    assert not balance.loc[balance["column"].str.startswith("x1"), "weighted"].any()


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ({"quantile": {"x1": 3}}, "Did you mean 'quantiles'"),
        ({"quantiles": {"x1": 80}}, "from 2 to 20"),
        ({"splines": {"c1": 3}}, "not a numeric"),
        ({"splines": {"x1": [0, 1]}}, "3 or more"),
        ({"interactions": [["x1"]]}, "two or more"),
        ({"interactions": [["x1", "c1"], ["c1", "x1"]]}, "twice"),
        ({"segments": {"s": {"y": 1}}}, "not a covariate"),
        ({"segments": {"s": {"c1": "z"}}}, "no level for which c1 is z"),
        ({"segments": {"x1": {"c1": "a"}}}, "already the name"),
    ],
)
def test_bad_features_are_explained(features, message):
    with pytest.raises(InputError, match=message):
        standardize(DATA, **SMALL, features=features)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ({"x2": {"max": 70, "exclude": [65, 66]}}, (DATA["x2"] <= 70) & ~DATA["x2"].isin([65, 66])),
        ({"x2": [69, 71]}, DATA["x2"].isin([69, 71])),
        ({"c1": {"exclude": "a"}}, DATA["c1"] != "a"),
        ({"c1": {"ranges": [["a", "b"]]}}, DATA["c1"] != "c"),
        ({"c1": {"prefix": "B"}}, DATA["c1"] == "b"),
    ],
)
def test_a_segment_takes_every_kind_of_condition(where, rows):
    np.testing.assert_allclose(features_of({"segments": {"some": where}}).iloc[:, 0], rows, atol=1e-12)
