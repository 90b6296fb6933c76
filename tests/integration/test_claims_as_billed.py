"""Claims and coded files as they really are: reversals, spells, CMS's rules, and cells that mislead."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.extracts import intake, notes, refusal, registry, warnings
from tests.support import checked

STAYS = """
[patients]
path = "people.csv"
id = "id"
follow_up_end = 2021-12-31
[stays]
path = "stays.csv"
patient = "id"
provider = "site"
admitted = "start"
discharged = "end"
diagnoses = ["dx1", "dx2"]
{settings}
[outcomes.back]
readmitted_days = 30
[small_providers]
action = "keep"
{more}
"""
COSTS = """
[patients]
path = "people.csv"
id = "id"
provider = "site"
index_date = "day"
follow_up_end = 2020-12-31
[claims]
path = "claims.csv"
patient = "id"
date = "day"
cost = "paid"
id = "claim"
[outcomes.spent]
measure = "cost"
window_days = [0, 90]
[small_providers]
action = "keep"
"""
ALIVE = 'index_date = "seen"\ndeath_date = "dead"\nfollow_up_end = 2022-12-31'


def frame(columns, text):
    rows = [[None if cell == "-" else cell for cell in line.split()] for line in text.strip().splitlines()]
    return pd.DataFrame(rows, columns=columns.split())


def stays(folder, text, settings="", more="", columns="", **files):
    """Days are in 2020. Two more patients make sure of an event and of a second provider."""
    rows = frame(f"id site start end dx1 dx2 {columns}", text)
    others = frame("id site start end dx1", "y 390008 01-01 01-02 I50\ny 390009 01-09 01-10 I50")
    rows = pd.concat([rows, others, others.assign(id="z")[1:]])
    rows[["start", "end"]] = "2020-" + rows[["start", "end"]]
    people = pd.DataFrame({"id": rows["id"].unique()})
    tables = checked(folder, STAYS.format(settings=settings, more=more), stays=rows, people=people, **files)
    episodes = tables("episodes")
    return episodes[episodes["patient"] < "y"].sort_values(["patient", "admitted"]), tables


def outcomes(episodes):
    return episodes["back"].fillna(-1).groupby(episodes["patient"]).agg(list).to_dict()


UNITS = """
    a 390001 01-01 01-05 I50 -
    a 39T001 01-05 01-10 Z50 -
    a 390001 01-11 01-12 I50 -
    b 390001 01-01 01-05 I50 -
    b 39T001 01-05 02-01 Z50 -
    b 390002 02-20 02-22 I50 -
    c 390001 01-01 01-05 I50 -
    c 39S001 01-15 01-20 F32 -
"""


@pytest.mark.parametrize("settings", ["", 'not_acute = { principal = { prefix = ["Z50", "F"] } }'])
def test_a_unit_that_is_not_acute_is_no_stay_transfer_or_readmission(settings, tmp_path):
    found, tables = stays(tmp_path, UNITS, settings)
    assert outcomes(found) == {"a": [1, 0], "b": [0, 0], "c": [0]}
    assert tables("stay_flow").set_index("step")["excluded"]["in a unit that is not acute"] == 3


def test_units_can_be_counted_after_all(tmp_path):
    assert outcomes(stays(tmp_path, UNITS, "not_acute = []")[0]) == {"a": [0], "b": [1, 0], "c": [1, 0]}


def test_same_day_returns_the_wash_out_and_cover_after_discharge(tmp_path):
    text = """
        a A 01-01 01-05 I50.0 -
        a A 01-05 01-08 I500 -
        b A 01-01 01-05 I50 -
        b A 01-05 01-08 S72 -
        c A 01-01 01-05 I50 -
        c A 01-25 01-30 I50 -
        c A 02-15 02-20 I50 -
        d A 01-01 01-05 I50 -
        e A 01-01 01-05 I50 -
    """
    cover = pd.DataFrame({"id": list("abcdeyz"), "first": "2019-01-01"})
    cover["last"] = cover["id"].map({"d": "2020-02-03", "e": "2020-02-04"})
    more = (
        '[enrolment]\npath = "cover.csv"\npatient = "id"\nstart = "first"\nend = "last"\nwindow_days = [0, 0]'
    )
    found, tables = stays(tmp_path, text, "washout_days = 30", more, cover=cover)
    assert outcomes(found) == {"a": [0], "b": [1, -1], "c": [1, -1, 0], "d": [-1], "e": [0]}
    assert (tables("exclusions")["reason"] == "cover ends inside the window").sum() == 1


def test_reversed_stays_are_netted(tmp_path):
    text = """
        a A 01-01 01-05 I50 - 100.10
        a A 01-01 01-05 I50 - -100.10
        a A 01-01 01-05 I50 - 100.10
        b A 01-01 01-05 I50 - 70
        b A 01-10 01-12 I50 - 50
        b A 01-10 01-12 I50 - -50
        c A 01-01 01-05 I50 - 80
        c A 01-01 01-05 I50 - -80
        c A 01-01 01-05 I50 - 95
    """
    found, _ = stays(tmp_path, text, 'cost = "paid"', '[outcomes.spent]\nmeasure = "cost"', "paid")
    assert list(found["spent"]) == [100.1, 70, 95] and list(found["back"]) == [0, 0, 0]


def test_a_spell_has_its_first_principal_diagnosis_and_every_other_code(tmp_path):
    pytest.importorskip("pycomorb")
    text = """
        a A 01-01 01-09 J18 - 3
        a A 01-01 - C34X E08.9 2
        a A 01-01 - I50 N18 1
        b A 01-01 01-04 I50 - 2
        b A 01-01 - J18 - 1
    """
    where = 'where = { principal = { prefix = "I50" } }'
    more = "[comorbidity]\nicd10_from = 2015-10-01"
    found, tables = stays(tmp_path, text, f'{where}\norder = "turn"', more, "turn")
    assert outcomes(found) == {"a": [0], "b": [-1]}
    # Cancer and renal disease score two each. The principal diagnosis and E08 score nothing.
    assert found["charlson"].iloc[0] == 4 and found["discharged"].iloc[0] == pd.Timestamp("2020-01-09")
    assert "only ICD-10-CM has" in notes(tables)
    assert "stays.order" in warnings(stays(tmp_path, text, where, more, "turn")[1])


def test_several_codes_in_a_cell_score_as_in_columns(tmp_path):
    pytest.importorskip("pycomorb")
    text = "a A 01-01 01-05 J18;I50 N18|C34.1\nb A 01-01 01-05 I50,J18 -\nb B 01-20 01-21 S72 -"
    found, _ = stays(tmp_path, text, 'where = { diagnoses = "J18" }', '[comorbidity]\ncodes = "icd10"')
    assert list(found["charlson"]) == [5, 0, 1] and outcomes(found) == {"a": [0], "b": [1, -1]}


def test_cost_from_claim_lines(tmp_path):
    people = frame(
        "id site day", "a A 2020-01-10\nb A 2020-01-10\nc B 2020-01-10\nd B 2020-11-01\ne B 2020-01-10"
    )
    claims = frame(
        "id day claim paid",
        """
        a 2020-01-10 1 10.10
        a 2020-01-10 1 10.10
        a 2020-04-09 2 5
        a 2020-04-10 3 1000
        a 2020-01-09 4 1000
        b 2020-03-01 5 200
        b 2020-06-01 5 -200
        b 2020-06-02 5 150
        c 2020-01-01 6 300
        c 2020-02-01 6 -300
        c 2020-02-01 7 40
        d 2020-11-02 8 60
        """,
    )
    for rows in (claims, claims[::-1]):
        tables = checked(tmp_path, COSTS, people=people, claims=rows)
        np.testing.assert_array_equal(tables("patients")["outcome.spent"], [25.2, 150, 40, np.nan, 0])
    assert "claims.id" in warnings(checked(tmp_path, COSTS.replace('id = "claim"', "")))
    assert "or window_days" in refusal(checked, tmp_path, COSTS.replace("window_days = [0, 90]", ""))


def test_claims_that_end_before_the_window_name_the_last_safe_day(tmp_path):
    days = pd.date_range("2020-01-01", periods=40, freq="10D")
    claims = pd.DataFrame({"id": [f"p{k}" for k in range(40)], "day": days + pd.Timedelta(days=80)})
    claims = claims.assign(site=["A", "B"] * 20)[:30]
    more = '[claims]\npath = "claims.csv"\npatient = "id"\nprovider = "site"\ndate = "day"\n'
    more += "[attribution]\nwindow_days = [0, 90]"
    tables = intake(tmp_path, registry(40, seen=days), 'id = "id"\nindex_date = "seen"', more, claims=claims)
    assert f"safe is {claims['day'].max() - pd.Timedelta(days=90):%Y-%m-%d}" in warnings(tables)


def test_a_padded_code_and_a_list_of_codes_meet_a_condition(tmp_path):
    data = registry(dx=["C61X", "C61", "I10;C61", "C610", "C62X", "C61X"])
    found = intake(tmp_path, data, more='[eligibility.where]\ndx = ["C61"]')("patients")
    assert list(found["reason"].isna()[:6]) == [True, True, True, False, False, True]


def test_a_two_digit_year_of_birth_is_before_the_index_date(tmp_path):
    data = registry(born=["13/02/45", "13/02/75", "13/02/01"], seen="20/06/2020").drop(columns="age")
    tables = intake(tmp_path, data, 'birth_date = "born"\nindex_date = "seen"\ndates = "day-first"')
    assert list(tables("patients")["value.age"][:3]) == [75, 45, 19]


@pytest.mark.parametrize("zone", ["Europe/Amsterdam", "+09:00", "America/Chicago"])
def test_zoned_parquet_dates_keep_their_own_day(zone, tmp_path):
    moments = pd.to_datetime(["2020-01-15 00:00", "2020-07-15 23:30"] * 6).tz_localize(zone)
    registry().astype(str).assign(seen=moments).to_parquet(tmp_path / "p.parquet")
    found = intake(tmp_path, None, 'index_date = "seen"', path="p.parquet")("patients")
    assert list(found["value.seen"].dt.day) == [15] * 12


@pytest.mark.parametrize("ending", ["sav", "dta", "csv"])
def test_a_death_that_the_file_declares_unknown_is_not_survival(ending, tmp_path):
    data = registry().astype({"age": float, "id": str, "site": str})[["id", "site", "age"]]
    path = str(tmp_path / f"p.{ending}")
    if ending == "sav":
        # SPSS counts seconds from the eve of the Gregorian calendar.
        day = (pd.Timestamp("2020-01-01").date() - pd.Timestamp("1582-10-14").date()).days * 86400.0
        data = data.assign(seen=day, dead=[day + 86400, 86400, np.nan] * 4)
        formats = {"seen": "EDATE10", "dead": "SDATE10"}
        pyreadstat.write_sav(data, path, missing_ranges={"dead": [86400]}, variable_format=formats)
    elif ending == "dta":
        data = data.assign(seen=21915.0, dead=pd.Series([21916.0, "a", np.nan] * 4, dtype=object))
        formats = {"seen": "%tdDD/NN/CCYY", "dead": "%tdCCYY-NN-DD"}
        pyreadstat.write_dta(data, path, missing_user_values={"dead": ["a"]}, variable_format=formats)
    else:
        data.assign(seen="2020-01-01", dead=["2020-01-02", ".A", "."] * 4).to_csv(path, index=False)
    found = intake(tmp_path, None, ALIVE, path=f"p.{ending}", outcome="alive_days = 30")("patients")
    np.testing.assert_array_equal(found["outcome.result"], [0, np.nan, 1] * 4)
    assert set(found["value.seen"]) == {pd.Timestamp("2020-01-01")}


def test_sas_date_formats_of_any_width_are_dates(tmp_path):
    data = registry().astype(str).assign(seen=21915.0, dead=[21916.0, np.nan] * 6)
    pyreadstat.write_xport(
        data, str(tmp_path / "p.xpt"), variable_format={"seen": "DDMMYYS10", "dead": "DATE11"}
    )
    found = intake(tmp_path, None, ALIVE, path="p.xpt", outcome="alive_days = 30")("patients")
    assert set(found["value.dead"].dropna()) == {pd.Timestamp("2020-01-02")}


def test_times_a_hair_past_the_horizon_and_ways_to_censor(tmp_path):
    data = registry(years=[65.4 - 62.4, 1, 5, 2], CNSR=[0, 0, 1, 1], state=["died", "died", "alive", "lost"])
    assert data["years"][0] > 3
    timed = 'time = "years"\nhorizon = 3\n'
    assert "event = 0" in warnings(intake(tmp_path, data, outcome=timed + 'column = "CNSR"'))
    by_name = timed + 'column = "state"\nevent = '
    assert 'event = ["died"]' in refusal(intake, tmp_path, data, outcome=by_name + '"died"')
    for outcome in (timed + 'column = "CNSR"\nevent = 0', by_name + '["died"]'):
        found = intake(tmp_path, data, outcome=outcome)("patients")
        assert list(found["status.result"][:4]) == [1, 1, 0, 0] and found["time.result"][0] == 3
