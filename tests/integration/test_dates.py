"""Slips and placeholders among dates, and deaths that are known only by linkage."""

import numpy as np
import pandas as pd
import pytest

from casemix import InputError
from casemix.tasks.publishing import Audience, publication
from tests.support import checked, run_study, write_study

REGISTRY = """
[patients]
path = "patients.csv"
id = "id"
provider = "hospital"
index_date = "entered"
death_date = "died"
follow_up_date = "seen"
{more}
[outcomes.alive]
alive_days = 365
better = "higher"
"""
ENTERED = pd.Timestamp("2020-01-01")


def after(days):
    return ENTERED + pd.to_timedelta(days, "D")


def registry():
    """In each hospital one in four dies, on day 200. A loses sight of half of its patients on day 100."""
    k = np.arange(600)
    data = pd.DataFrame({"id": k, "hospital": np.repeat(list("ABC"), 200), "entered": ENTERED})
    dies, lost = k % 4 == 0, (data["hospital"] == "A") & (k % 8 < 4)
    seen = after(np.select([lost, dies], [100, 200], 400 + k))
    return data.assign(died=after(np.where(dies, 200, np.nan)), seen=seen)


def warnings(tables):
    return " ".join(tables("notes").query("warning")["text"])


def test_a_death_after_the_last_contact_counts_only_with_linkage(tmp_path):
    tables = checked(tmp_path, REGISTRY.format(more=""), patients=registry())
    assert list(tables("completeness")["raw"]) == pytest.approx([0.75] * 3)
    (note,) = tables("notes").query("text.str.contains('deaths_linked')").itertuples()
    assert note.patients == 25 and note.warning and list(tables("completeness")["lost"]) == [100, 0, 0]

    linked = REGISTRY.format(more="deaths_linked = true\nfollow_up_end = 2023-01-01")
    tables = checked(tmp_path, linked, patients=registry())
    assert list(tables("completeness")["raw"]) == pytest.approx([0.75] * 3) and not warnings(tables)
    with pytest.raises(InputError, match="deaths_linked needs death_date, and follow_up_end"):
        checked(tmp_path, REGISTRY.format(more="deaths_linked = true"), patients=registry())


def test_the_dead_and_the_living_with_no_last_contact_go_together(tmp_path):
    data = registry()
    data["seen"] = data["seen"].mask(data["seen"] == after(100))
    found = checked(tmp_path, REGISTRY.format(more=""), patients=data)("completeness")
    assert list(found["raw"]) == pytest.approx([0.75] * 3) and list(found["missing"]) == [100, 0, 0]


def test_a_sheet_states_follow_up(tmp_path):
    run_study(write_study(tmp_path, REGISTRY.format(more=""), registry()))
    with publication(tmp_path / "out", None, Audience()) as internal:
        lossy, whole = (each.read_text("utf-8") for each in internal.sheets(["A", "B"], None))
    assert "Follow-up ended before the horizon for 100 of your 200 patients" in lossy
    assert "outcomes are complete" not in lossy and "outcomes are complete" in whole


def test_impossible_dates_are_named_and_give_no_age(tmp_path):
    data = registry()
    data = data.assign(
        born=after(-20_000 - 10 * data["id"]), revised=after(np.where(data["id"] % 4 == 1, 50, np.nan))
    )
    data.loc[3, "born"], data.loc[204, "revised"] = pd.Timestamp("1800-01-01"), after(300)
    data.loc[7, "seen"] = pd.Timestamp("2099-01-01")
    study = REGISTRY.format(more='birth_date = "born"') + '[covariates]\nnumeric = ["age"]\n'
    study += '[outcomes.revision]\nevent_date = "revised"\nhorizon = 365\n'
    tables = checked(tmp_path, study, patients=data)
    for expected in (
        'or gives no age". Check row 5.',
        'after died". Check row 206.',
        'the rest". Check row 9.',
    ):
        assert expected in warnings(tables)
    ages = tables("patients").filter(like="age").iloc[:, 0]
    assert list(np.flatnonzero(ages.isna())) == [3] and ages.max() < 80


def test_an_unfinished_stay_proves_its_admission_and_has_no_length(tmp_path):
    k = np.arange(300)
    stays = pd.DataFrame(
        {"id": k, "site": np.resize(list("ABC"), 300), "from": after(k), "to": after(k + 4 + k % 2)}
    )
    stays.loc[[3, 6], "to"] = pd.Timestamp("2099-12-31")
    back = stays[30:90:3].assign(**{"from": lambda d: d["to"] + pd.Timedelta(days=5), "to": pd.NaT})
    study = """
        [patients]
        path = "patients.csv"
        id = "id"
        follow_up_end = 2020-12-31
        [stays]
        path = "stays.csv"
        patient = "id"
        provider = "site"
        admitted = "from"
        discharged = "to"
        [outcomes.back]
        readmitted_days = 30
        [outcomes.days]
        measure = "length_of_stay"
    """
    tables = checked(tmp_path, study, patients=stays[["id"]], stays=pd.concat([stays, back]))
    episodes = tables("episodes")
    assert (
        episodes["back"].sum() == 20 and episodes["days"].max() == 5 and episodes["days"].isna().sum() == 22
    )
    assert "Check row 5, row 8" in warnings(tables) and "cluster at 1 provider: A" in warnings(tables)


def test_a_visit_after_death_is_named(tmp_path):
    data = registry().drop(columns="hospital")
    visits = pd.DataFrame({"id": data["id"], "site": np.resize(list("ABC"), 600), "day": after(5)})
    data.loc[8, "died"] = after(2)
    study = REGISTRY.format(more="").replace('provider = "hospital"\n', "")
    study += '[claims]\npath = "visits.csv"\npatient = "id"\nprovider = "site"\ndate = "day"\n'
    found = warnings(checked(tmp_path, study, patients=data, visits=visits))
    assert "a visit after death" in found and "died in row 10 of patients.csv" in found
