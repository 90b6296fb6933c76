"""Runs of one year each: selection, the trend against a fixed target, and drift."""

import numpy as np
import pandas as pd
import pytest

import casemix
from casemix.store.runs import list_runs
from casemix.study import Study
from casemix.tasks.execution import repeat
from casemix.tasks.history import definition, differing
from tests.reports import report_of, visible_text
from tests.support import SMALL, SMALL_STUDY, checked, run_study, small_data, write_study

STUDY = (
    SMALL_STUDY.replace("[covariates]", 'period_date = "day"\n[covariates]') + "[bootstrap]\nreplicates = 0\n"
)


def year(number):
    """In 2023 patients are sicker, and one provider is much worse."""
    data = small_data(number, event_rate=None, quality_sd=0, median_size=120).assign(day=f"{number}-12-31")
    if number == 2023:
        data["y"] += 0.7 + 2 * (data["provider"] == "P0003")
        data["x1"] += 1
    return data


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("years"), STUDY, pd.concat(map(year, (2021, 2022, 2023))))
    return [run_study(study, period=period) for period in ("2021", "2022", "2023")]


def test_every_year_is_judged_on_the_first_years_patients(runs):
    with runs[-1].open() as database:
        trend = database.read("trend")
    first = casemix.standardize(year(2021), **SMALL)
    for number in (2021, 2022, 2023):
        expected = casemix.standardize(year(number), **SMALL, target=first).estimates["estimate"]
        np.testing.assert_allclose(trend["estimate"][trend["period"] == str(number)], expected, atol=1e-8)
    worst = trend.loc[trend["change"].idxmax()]
    assert (worst["provider"], worst["period"]) == ("P0003", "2023") and 1 < worst["change_lower"] < 2.5
    assert "Since 2022" in visible_text(report_of(runs[-1]))


def test_drift_is_warned_of_by_a_run_and_by_check(runs, cli):
    with runs[-1].open() as database:
        assert {"x1", "outcome"} <= set(database.read("drift", drifted=True)["column"])
    out = runs[-1].folder.parent.parent
    _, printed, _ = cli("check", out.parent / "study.toml", "--period", "2023", "--out", out)
    assert "drifted since period 2022" in printed and "x1" in printed


def test_the_same_patients_do_not_drift(tmp_path):
    study = write_study(tmp_path, STUDY, pd.concat([year(2021), year(2021).assign(day="2022-01-01")]))
    with [run_study(study, period=period) for period in ("2021", "2022")][-1].open() as database:
        assert not database.read("drift")["drifted"].any()
        np.testing.assert_allclose(database.read("trend", period="2022")["change"], 0, atol=1e-9)


def test_a_rerun_needs_no_earlier_run(runs, tmp_path):
    assert repeat(runs[-1], tmp_path).manifest["tables"] == runs[-1].manifest["tables"]
    assert len(list_runs(tmp_path)) == 1


def test_a_year_with_other_covariates_is_left_out_and_said_to_be(tmp_path):
    study = write_study(tmp_path, STUDY, pd.concat(map(year, (2021, 2022))))
    run_study(study, period="2021")
    study.write_text(STUDY.replace(', "x2"', ""))
    with run_study(study, period="2022").open() as database:
        assert set(database.read("trend")["period"]) == {"2022"}
        assert database.read("notes", warning=True)["text"].str.contains("leaves out 2021.*covariates").any()


def test_the_period_fills_paths(tmp_path):
    text = SMALL_STUDY.replace("patients.csv", "of{period}.csv")
    assert len(checked(tmp_path, text, "2022", of2021=year(2021), of2022=year(2022))("cohort")) == len(
        year(2022)
    )
    with pytest.raises(casemix.InputError, match="--period"):
        checked(tmp_path, text)


DEFINED = {
    "patients": {
        "path": "a.csv",
        "id": "id",
        "index_date": "dx",
        "death_date": "dod",
        "follow_up_date": "seen",
    },
    "claims": {"path": "b.csv", "patient": "id", "provider": "tin", "date": "from"},
    "enrolment": {"path": "c.csv", "patient": "id", "start": "a", "end": "b", "window_days": [0, 9]},
    "outcomes": {"y": {"alive_days": 30}},
    "covariates": {"numeric": ["age", "bmi"]},
    "targets": {"old": {"where": {"age": {"min": 80}}}},
}


def changed_by(table, key, value, study=DEFINED):
    other = study | {table: study.get(table, {}) | {key: value}}
    return differing(*(definition(Study.checked(each), "y") for each in (study, other)))


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        *(
            ("patients", key, "other")
            for key in ("index_date", "period_date", "death_date", "follow_up_date")
        ),
        *(("claims", key, "other") for key in ("provider", "date", "cost")),
        *(("enrolment", key, "other") for key in ("start", "end")),
        *((table, "where", {"code": "1"}) for table in ("claims", "enrolment", "eligibility")),
        ("enrolment", "window_days", [0, 10]),
        ("enrolment", "max_gap_days", 5),
        ("attribution", "rule", "majority"),
        ("attribution", "window_days", [0, 9]),
        ("attribution", "landmark_days", 180),
        ("outcomes", "y", {"alive_days": 31}),
        ("covariates", "numeric", ["age"]),
        ("covariates", "categorical", ["sex"]),
        ("features", "splines", {"age": 3}),
        ("estimation", "method", "sbw"),
        ("estimation", "confidence", 0.9),
        ("trend", "target", "old"),
    ],
)
def test_each_part_of_a_trends_definition_counts(table, key, value):
    (named,) = changed_by(table, key, value)
    assert named in (table, f"{table}.{key}")


def test_the_provider_column_counts_and_a_new_extracts_layout_does_not():
    plain = {"patients": {"path": "a.csv", "provider": "site"}, "outcomes": {"y": {"column": "y"}}}
    assert changed_by("patients", "provider", "surgeon", plain) == ["patients.provider"]
    harmless = [
        ("patients", "path", "new.parquet"),
        ("patients", "index_date", "DX"),
        ("claims", "patient", "bene_id"),
        ("covariates", "numeric", ["bmi", "age"]),
        ("outcomes", "y", {"alive_days": 30, "label": "Alive"}),
    ]
    assert not any(changed_by(*change) for change in harmless)
