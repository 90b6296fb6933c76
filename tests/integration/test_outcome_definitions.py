"""How a study or a notebook says what the outcome is: codes, lists, conditions, times and dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casemix
from casemix.common.errors import InputError
from casemix.tasks.publishing import Audience, publication
from tests.support import checked, run_study, write_study
from tests.unit.test_time_to_event import COVARIATES, NUMBERS, PATIENTS

STUDY = """
[patients]
path = "patients.csv"
provider = "provider"
{patients}
[small_providers]
min_patients = 0
[outcomes.y]
"""
START = pd.Timestamp("2020-01-01")
DATED = STUDY.format(
    patients='index_date = "start"\ndeath_date = "died"\nmissing = ["99999999"]\n{follow_up}'
)


def days(*offsets):
    return [
        each if isinstance(each, str) else f"{START + pd.Timedelta(days=each):%Y-%m-%d}" for each in offsets
    ]


def notebook(values, **arguments):
    data = pd.DataFrame({"provider": np.arange(120) % 2, "y": np.resize(values, 120)})
    return casemix.standardize(
        data, provider="provider", outcome="y", method="fixed_effects", min_patients=0, **arguments
    )


@pytest.mark.parametrize("values", [[2, 2, 1, 2, 9], [1, 2, 2], [2, 2, 1, -9, 99], [0, 1, 9, 9, 9]])
def test_codes_for_yes_no_and_unknown_are_not_averaged(values):
    with pytest.raises(InputError, match=r"which value is the event.*unknown"):
        notebook(values)
    assert notebook(values, type="continuous").estimates["raw"].mean() == pytest.approx(np.mean(values))
    known = [each for each in values if each in (0, 1, 2)]
    assert notebook(values, event=1, missing=[9, -9, 99]).estimates["raw"].mean() == pytest.approx(
        1 / len(known)
    )


def test_a_study_asks_about_such_codes_too(tmp_path):
    data, text = (
        pd.DataFrame({"provider": "a", "code": [2, 2, 1, 2, 9] * 4}),
        STUDY.format(patients="") + 'column = "code"\n',
    )
    with pytest.raises(InputError, match="event = "):
        checked(tmp_path, text, patients=data)
    stored = checked(tmp_path, text + "event = 1\nmissing = [9]", patients=data)("patients")["outcome.y"]
    assert_allclose(stored[:5], [0, 0, 1, 0, np.nan])


def test_a_list_or_a_condition_defines_the_event(tmp_path):
    values = ["Home", "expired ", "Hospice", "Transfer", "Unknown"]
    result = notebook(values, event=["Expired", "Hospise", "Hospice"])
    assert result.estimates["raw"].mean() == pytest.approx(0.4)
    assert "Did you mean 'Hospice'" in " ".join(result.notes) and "If that means unknown" in " ".join(
        result.notes
    )
    assert notebook([3, 30, 45, 8, 999], event={"min": 30}, missing=999).estimates["raw"].mean() == 0.5
    data = pd.DataFrame({"provider": "a", "how": values, "stay": [3, 30, 45, 8, None]})
    text = 'column = "how"\nevent = ["Expired", "Hospice"]\nmissing = ["unknown"]\n'
    text += '[outcomes.long]\ncolumn = "stay"\nevent = { min = 30 }'
    stored = checked(tmp_path, STUDY.format(patients="") + text, patients=data)("patients")
    assert_allclose(stored[["outcome.y", "outcome.long"]].T, [[0, 1, 1, 0, np.nan]] * 2)


def test_alive_days_uses_the_censored_and_counts_unknown_dates(tmp_path):
    died, seen = days(5, "", "", 40, "99999999", "", 30), days(5, 10, 50, 40, 50, "", 30)
    data = pd.DataFrame({"provider": "a", "start": days(0)[0], "died": died, "seen": seen})
    read = checked(
        tmp_path, DATED.format(follow_up='follow_up_date = "seen"') + "alive_days = 30", patients=data
    )
    assert_allclose(read("patients")["time.y"], [5, 10, 30, 30, np.nan, np.nan, 30])
    assert read("patients")["status.y"][[0, 1, 2, 3, 6]].tolist() == [1, 0, 0, 0, 1]
    assert read("outcomes")[["type", "binary"]].to_numpy().tolist() == [["survival", True]]
    assert read("notes").query("text.str.contains('unknown date')")["patients"].tolist() == [1]


@pytest.mark.parametrize(
    ("more", "kind", "times"), [("", "binary", [np.nan] * 2), ("include_recent = true", "survival", [4, 10])]
)
def test_recent_patients_are_brought_in_on_request(more, kind, times, tmp_path):
    data = pd.DataFrame({"provider": "a", "start": days(0, 0, 50, 50), "died": days(5, "", 54, "")})
    text = DATED.format(follow_up=f"follow_up_end = {days(60)[0]}") + f"alive_days = 30\n{more}"
    read = checked(tmp_path, text, patients=data)
    assert_allclose(read("patients")["time.y"], [5, 30, *times])
    assert read("outcomes")["type"].item() == kind


def test_the_column_of_events_given_as_the_event(tmp_path):
    with pytest.raises(InputError, match="time needs column"):
        checked(tmp_path, STUDY.format(patients="") + 'time = "days"\nevent = "died"\nhorizon = 30')


def test_death_competes_with_an_event_from_dates(tmp_path):
    data = pd.DataFrame(
        {
            "provider": "a",
            "start": days(0, 0, 0, 0, 45),
            "died": days(20, 9, 7, "", ""),
            "revised": days(10, "", 7, 70, ""),
        }
    )
    text = DATED.format(follow_up=f"follow_up_end = {days(60)[0]}") + 'event_date = "revised"\nhorizon = 30'
    stored = checked(tmp_path, text, patients=data)("patients")
    assert stored[["time.y", "status.y"]].to_numpy().T.tolist() == [[10, 9, 7, 30, 15], [1, 2, 1, 0, 0]]
    with pytest.raises(InputError, match="before the index date in 1 row"):
        checked(tmp_path, text, patients=data.assign(revised=days(-1, "", 7, 70, "")))


def test_a_run_of_the_new_kinds_agrees_with_the_notebook_and_can_be_published(tmp_path):
    data = PATIENTS.assign(person=PATIENTS.index // 2 % 150)
    arguments = {
        "y": {"column": "status", "time": "time", "horizon": 30, "competing": 2},
        "rate": {"column": "count", "exposure": "days"},
    }
    tables = ["\n".join(f"{key} = {value!r}" for key, value in each.items()) for each in arguments.values()]
    text = STUDY.format(patients='patient = "person"') + "\n[outcomes.rate]\n".join(tables)
    text += '\n[covariates]\nnumeric = ["x1"]\ncategorical = ["c1"]\n[bootstrap]\nreplicates = 20\n'
    run = run_study(write_study(tmp_path, text + "[variation]\npermutations = 99\n[decomposition]\n", data))
    with run.open() as database:
        for name, each in arguments.items():
            result = casemix.standardize(
                data, provider="provider", outcome=each.pop("column"), patient="person", **COVARIATES, **each
            )
            assert_allclose(
                database.read("estimates", outcome=name)[NUMBERS], result.estimates[NUMBERS], rtol=1e-7
            )
            assert database.read("heterogeneity", outcome=name)["permutations"].item() == 99
        assert database.read("notes")["text"].str.contains("not decomposed").sum() == 2
        assert (
            database.read("follow_up")["competing"].sum()
            == ((data["status"] == 2) & (data["time"] <= 30)).sum()
        )
    with publication(tmp_path / "out", run.id, Audience(public=True)) as source:
        assert "follow_up" not in source.results.names and source.report(None).exists()
        shown = source.results.table("estimates")["raw"].dropna()
        assert len(shown) and (shown == shown.round(3)).all()
