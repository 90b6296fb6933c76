import numpy as np
import pytest

from casemix import InputError, standardize
from casemix.study.standardization import StandardizationTables
from tests.support import SMALL, small_data

DATA = small_data()


def means(data=DATA, **arguments):
    return standardize(data, **{**SMALL, **arguments}).target_means


def test_a_patient_takes_the_cohorts_means_for_what_is_left_out_and_says_so():
    result = standardize(DATA, **SMALL, target={"x1": 0.5, "c1": "b"})
    expected = {"x1": 0.5, "x2": DATA["x2"].mean(), "c1=a": 0, "c1=b": 1, "c1=c": 0}
    assert result.target_means.to_dict() == pytest.approx(expected)
    assert "Target values takes the cohort's means for x2." in result.notes


def test_stating_the_means_of_some_rows_gives_the_estimates_for_those_rows():
    rows = DATA["x1"] > 0
    stated = {
        **DATA.loc[rows, ["x1", "x2"]].mean(),
        "c1": DATA.loc[rows, "c1"].value_counts(normalize=True).to_dict(),
    }
    by_rows, by_means = (
        standardize(DATA, **SMALL, target=rows),
        standardize(DATA, **SMALL, target_means=stated),
    )
    np.testing.assert_allclose(by_means.estimates["estimate"], by_rows.estimates["estimate"], atol=1e-8)


def test_levels_left_out_divide_the_rest_as_in_the_cohort():
    found, counts = means(target_means={"c1": {"a": 0.2}}), DATA["c1"].value_counts()
    assert found["c1=a"] == pytest.approx(0.2)
    assert found["c1=b"] == pytest.approx(0.8 * counts["b"] / (counts["b"] + counts["c"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target_means": {"c1": {"a": 55}}}, "sum to 55"),
        ({"target_means": {"c1": {"a": 0.2, "b": 0.2, "c": 0.2}}}, "sum to 0.6"),
        ({"target_means": {"c1": {"a": 0.2, "A": 0.2}}}, "twice"),
        ({"target_means": {"c1": 0.5}}, "share by level"),
        ({"target_means": {"x11": 0.5}}, "Did you mean 'x1'"),
        ({"target_means": {"x1": 0}, "target": {"x1": 0}}, "in place of target"),
        ({"target": {"x1": np.nan}}, "Leave it out"),
        ({"target": {"c1": "z"}}, "no level 'z'"),
        ({"method": "penalized", "tolerance": "auto"}, "tolerance applies only"),
        ({"method": "sbw", "leave_to_model": ["x1"]}, "leave_to_model applies only"),
        ({"tolerance": "automatic"}, "neither a number"),
        ({"better": "less"}, "better"),
    ],
)
def test_bad_targets_and_settings_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        standardize(DATA, **SMALL, **arguments)


def test_a_tolerance_that_no_method_reads_is_pointed_out():
    notes = standardize(DATA, **SMALL, method="penalized", tolerance=0.1).notes
    assert "tolerance has no effect on penalized." in notes


def test_a_target_beyond_every_patient_is_warned_of_and_flags_nobody():
    result = standardize(small_data(quality_sd=0.5), **SMALL, target={"x1": 40})
    assert any("beyond every analysed patient in x1" in note for note in result.notes)
    assert (result.ranks["flag"] == "").all()


def test_null_cases_are_counted_by_column_and_by_provider():
    data = DATA.copy()
    data.loc[data["provider"].isin(["P0001", "P0002"]), "c1"] = "a"
    lacking = {level: int((~(data["c1"] == level).groupby(data["provider"]).any()).sum()) for level in "bc"}
    system = standardize(data, **SMALL)
    expected = {"x1": 0, "x2": 0, "c1=a": 2, "c1=b": lacking["b"], "c1=c": lacking["c"]}
    assert system.null_cases.set_index("column")["providers"].to_dict() == expected
    assert system.estimates["null_case_columns"].sum() == sum(expected.values())
    assert standardize(data, **SMALL, target={"c1": "a"}).null_cases["providers"].sum() == 0


def test_an_earlier_target_is_kept_in_units_whatever_the_new_cohort():
    earlier = standardize(DATA, **SMALL)
    later = small_data(seed=2).assign(x1=lambda data: 2 * data["x1"] + 0.3)
    assert means(later, target=earlier).to_dict() == pytest.approx(earlier.target_means.to_dict())


def test_levels_that_came_or_went_are_handled_and_noted():
    then, now = DATA.copy(), small_data(seed=2)
    then.loc[:9, "c1"], now.loc[:9, "c1"] = "gone", "new"
    result = standardize(now, **SMALL, target=standardize(then, **SMALL))
    assert result.target_means["c1=new"] == 0
    assert result.target_means["c1=a"] == pytest.approx((then["c1"][10:] == "a").mean())
    assert sum("c1=gone" in note or "c1=new" in note for note in result.notes) == 2


def test_a_level_that_was_everyones_stays_everyones():
    assert means(target=standardize(DATA.assign(c1="a"), **SMALL))["c1=a"] == 1


def test_covariates_that_came_or_went_are_noted():
    earlier = standardize(DATA, **{**SMALL, "numeric": ["x1"]}, target={"x1": 1})
    notes = " ".join(standardize(DATA, **{**SMALL, "numeric": ["x2"]}, target=earlier).notes)
    assert "set without x2" in notes
    assert "also fixed x1" in notes


def test_a_recoded_or_retyped_covariate_is_refused():
    earlier = standardize(DATA, **SMALL)
    with pytest.raises(InputError, match="recoded"):
        means(DATA.assign(c1=DATA["c1"].replace("a", "first")), target=earlier)
    with pytest.raises(InputError, match="numeric in only one"):
        means(DATA.assign(x2=DATA["x2"] > 0), numeric=["x1"], categorical=["x2", "c1"], target=earlier)


def test_every_kind_of_target_survives_a_round_trip_and_describes_itself():
    given = {
        "a": {"where": {"AGE": {"min": 80}}},
        "b": {"provider": 27},
        "c": {"values": {"AGE": 80, "SEX": "F"}},
        "d": {"means": {"AGE": 70, "SEX": {"F": 0.55}}},
        "e": {"run": "/data/out/runs/2024", "run_target": "a"},
    }
    features = {"quantiles": {"AGE": 3, "BP": [120]}, "segments": {"old": {"AGE": {"min": 80}}}}
    tables = StandardizationTables.checked(
        {"targets": given, "features": features, "estimation": {"tolerance": "auto"}}
    )
    assert StandardizationTables.checked(tables.model_dump(mode="json")) == tables
    assert [target.describe() for target in tables.targets.values()] == [
        "Patients for whom AGE is at least 80.",
        "The patients of provider 27.",
        "A patient for whom AGE is 80, SEX is F, and who is otherwise like the cohort on average.",
        "A population with a mean AGE of 70, 55% SEX F, and otherwise like the cohort on average.",
        "Target a of an earlier run, 2024.",
    ]


@pytest.mark.parametrize(
    "target", [{}, {"provider": "A", "values": {"AGE": 1}}, {"provider": "A", "run_target": "b"}]
)
def test_a_target_is_of_one_kind(target):
    with pytest.raises(InputError, match=r"targets\.t: "):
        StandardizationTables.checked({"targets": {"t": target}})
