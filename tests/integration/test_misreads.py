"""Ordinary files give the right cohort, or a message with the setting that then does."""

import bz2
import re
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.extracts import intake, notes, refusal, registry, warnings
from tests.support import checked

CLAIMS = '[claims]\npath = "claims.csv"\npatient = "id"\ndate = "day"\n'
LINKED = 'id = "id"\nindex_date = "seen"\n'
SURVIVAL = LINKED + 'death_date = "death"\nfollow_up_end = 2030-01-01\n'


def advised(message, key):
    """The setting, as the message spells it."""
    return re.search(rf"{key} = (\{{.*\}}|\"[^\"]*\"|true)", message)[0]


def test_codes_in_any_spelling_and_one_that_nobody_has(tmp_path):
    data = registry(dx=["K701", "K7030", "K7031", "J189"], sex=["F.", "f", "F."])
    where = '[eligibility.where]\ndx = { prefix = ["K70.", "J18.9", "J81"], exclude = "K70.3" }\nsex = "f"'
    tables = intake(tmp_path, data, more=where.replace('"K70.3"', '"K70.31"'))
    assert len(tables("cohort")) == 9 and "lists 'J81' for dx" in warnings(tables)


def test_a_mistyped_claim_code_and_a_refund(tmp_path):
    lines = [
        ("Z", "G0439", "$90.00"),
        ("Z", "G0439", "($90.00)"),
        ("A", "G0439", "$5.00"),
        ("B", "G0438", "1"),
    ]
    claims = pd.DataFrame([(f"p{k}", "2020-01-09", *line) for k in range(12) for line in lines])
    claims.columns = ["id", "day", "tin", "code", "paid"]
    more = CLAIMS + 'provider = "tin"\ncost = "paid"\nwhere = { code = ["G0439", "G048"] }\n'
    more += '[attribution]\nrule = "highest_cost"'
    tables = intake(tmp_path, registry(seen=["2020-01-01"]), LINKED, more, claims=claims)
    assert set(tables("cohort")["provider"]) == {"A"}
    assert "For 'G048', did you mean 'G0438'" in warnings(tables)


def test_a_missing_code_meant_for_one_column(tmp_path):
    data = registry(site=[98, 99], age=[61, 99, 70])
    assert "'99' in site was read as missing in 6 rows" in warnings(intake(tmp_path, data, "missing = [99]"))
    tables = intake(tmp_path, data, "missing = { age = 99 }")
    assert len(tables("cohort")) == 12 and tables("patients")["value.age"].isna().sum() == 4
    assert "Did you mean 'age'" in refusal(intake, tmp_path, data, "missing = { agee = 99 }")


def test_a_provider_whose_name_means_missing(tmp_path):
    data = registry(site=["NULL", "Oak"], age=["61", "70", "NULL"])
    tables = intake(
        tmp_path, data, advised(warnings(intake(tmp_path, data)).split(" in [")[0], "not_missing")
    )
    assert set(tables("cohort")["provider"]) == {"NULL", "Oak"}


def test_an_unknown_date_of_death(tmp_path):
    data = registry(seen=["2020-01-01"], death=["", "2020-02-01", "", "UNK"])
    tables = intake(tmp_path, data, SURVIVAL + 'missing = ["UNK"]', outcome="alive_days = 90")
    np.testing.assert_array_equal(tables("patients")["outcome.result"][:4], [1, 0, 1, np.nan])


def test_partial_dates_are_filled_counted_and_kept_in_order(tmp_path):
    data = registry(seen=["2020-03", "2020-03-20", "2020-03"], death=["2020-03-02", "2020-03", ""])
    setting = advised(refusal(intake, tmp_path, data, SURVIVAL, outcome="alive_days = 9"), "partial_dates")
    tables = intake(tmp_path, data, SURVIVAL + setting, outcome="alive_days = 9")
    found = tables("patients")[:3]
    assert list(found["value.seen"].dt.day) == [2, 20, 15] and list(found["value.death"].dt.day[:2]) == [
        2,
        20,
    ]
    assert "seen gives only the month in 8 rows" in notes(tables)


@pytest.mark.parametrize(
    ("stray", "setting"), [("1900-01-01", ""), ("2201-01-01", ""), ("2019", 'dates = "excel"')]
)
def test_a_date_a_century_from_the_rest(stray, setting, tmp_path):
    message = refusal(intake, tmp_path, registry(seen=["2019-05-01"] * 11 + [stray]), LINKED + setting)
    assert "century" in message and "row 13" in message


def test_shifted_dates_and_a_late_date_for_the_living(tmp_path):
    data = registry(seen=["2188-03-01", "2207-11-30", "2265-01-01"])
    assert list(intake(tmp_path, data, LINKED)("patients")["value.seen"].dt.year[:3]) == [2188, 2207, 2265]
    data = registry(seen=["2001-01-01"], death=["2099-12-31", "2099-12-31", "2001-02-01"])
    tables = intake(tmp_path, data, SURVIVAL, outcome="alive_days = 90")
    assert tables("patients")["outcome.result"].sum() == 8 and "century" in warnings(tables)


@pytest.mark.parametrize(("column", "cell", "value"), [("age", ">= 90", 90), ("days", "365+", 365)])
def test_top_coding(column, cell, value, tmp_path):
    data = registry(**{"days": [3, 8, 12, 5, 30, 41]} | {column: [61, 70, 84, 75, 66, cell]})
    setting = advised(refusal(intake, tmp_path, data, outcome='column = "days"'), "recode")
    tables = intake(tmp_path, data, setting, outcome='column = "days"')
    assert tables("patients")["value.age" if column == "age" else "outcome.result"].max() == value


def test_a_stata_float(tmp_path):
    data = registry(k=[5.4, 5.5, 5.3]).infer_objects().astype({"k": "float32"})
    data.to_stata(tmp_path / "p.dta", write_index=False)
    tables = intake(tmp_path, path="p.dta", more="[eligibility.where]\nk = { max = 5.4 }")
    assert len(tables("cohort")) == 8 and tables("patients")["value.k"][0] == 5.4


def test_error_cells_stop_the_run_in_any_column(tmp_path):
    data = registry(age=[61, "#DIV/0!", 70, "#N/A"], site=["A", "B", "#REF!"])
    data.to_excel(tmp_path / "p.xlsx", index=False)
    message = refusal(intake, tmp_path, path="p.xlsx")
    assert "row 3 ('#DIV/0!')" in message and "row 4 ('#REF!')" in message and "#N/A" not in message
    assert message.count("Repair the formulas") == 2


def test_spss_in_an_archive_of_several_files(tmp_path):
    pyreadstat.write_sav(registry().infer_objects(), str(tmp_path / "p.sav"))
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.write(tmp_path / "p.sav", "export/p.sav")
        archive.writestr("__MACOSX/export/._p.sav", "litter")
    assert intake(tmp_path, path="p.zip")("patients")["value.age"].sum() == 860
    with zipfile.ZipFile(tmp_path / "p.zip", "a") as archive:
        archive.writestr("notes.txt", "About the export")
    setting = advised(refusal(intake, tmp_path, path="p.zip"), "member")
    assert len(intake(tmp_path, None, setting, path="p.zip")("cohort")) == 12
    (tmp_path / "p.zip").write_bytes((tmp_path / "p.zip").read_bytes()[:-40])
    assert "cut short" in refusal(intake, tmp_path, path="p.zip")


def test_bzip2(tmp_path):
    (tmp_path / "p.csv.bz2").write_bytes(bz2.compress(registry().to_csv(index=False).encode()))
    assert len(intake(tmp_path, path="p.csv.bz2")("cohort")) == 12


@pytest.mark.parametrize("by_period", [False, True])
def test_a_patient_who_returns_next_year_keeps_the_right_claims(by_period, tmp_path):
    data = pd.concat([registry(seen=["2019-06-01"], died=[0]), registry(seen=["2020-06-01"])])
    claims = pd.concat([registry(day=["2019-06-02"], site=["old"]), registry(day=["2020-06-02"])])
    text = (
        f'[patients]\npath = "patients.csv"\n{LINKED}[outcomes.y]\ncolumn '
        f'= "died"\n{CLAIMS}provider = "site"\n'
    )
    text += '[small_providers]\naction = "keep"\n'
    text += "" if by_period else "[eligibility.where]\nseen = { since = 2020-01-01 }"
    cohort = checked(tmp_path, text, "2020" if by_period else None, patients=data, claims=claims)("cohort")
    assert list(cohort["provider"]) == ["A", "B"] * 6 and cohort["row"].min() == 14


def test_a_row_for_each_form(tmp_path):
    data = pd.concat([registry(died=[None]), registry(site=[None], age=["61.0", None, None])[::-1]])
    setting = 'id = "id"\n' + advised(refusal(intake, tmp_path, data, 'id = "id"'), "merge_rows")
    found = intake(tmp_path, data, setting)("patients")
    assert found[["provider", "value.age", "outcome.result"]].values.tolist() == (
        registry()[["site", "age", "died"]].values.tolist()
    )
    data.iloc[-1, 2] = 62
    assert "row 2 with row 25" in refusal(intake, tmp_path, data, setting)
    assert intake(tmp_path, data, setting + '\ntake = { age = "max" }')("patients")["value.age"][0] == 62


def test_each_code_in_a_wide_claim_stays_beside_its_own_provider(tmp_path):
    claims = registry(day=["2020-01-09"], tin1=["Lab"], cpt1=["80053"], paid1=[900], tin2=["A", "B"])
    claims = claims.assign(cpt2="99213", paid2=50, tin10="C", cpt10="99213", paid10=[10, 10, 99] * 4)
    claims = claims.assign(tin3=None, cpt3=None, paid3=0, dx1="J18", dx2=["C34"] * 11 + [None])
    more = CLAIMS + 'provider = "tin*"\ncost = "paid*"\nwhere = { "cpt*" = "99213", "dx*" = "C34" }\n'
    more += '[attribution]\nrule = "highest_cost"'
    tables = intake(tmp_path, registry(seen=["2020-01-01"]), LINKED, more, claims=claims)
    assert "".join(tables("cohort")["provider"]) == "ABCBACABCBA"
    assert list(tables("claim_flow")["lines"][:2]) == [36, 22]


def test_a_pattern_among_the_patients_columns(tmp_path):
    data = registry(dx1=["I21", "J18", "J18"], dx2=[None, "I21", None])
    assert len(intake(tmp_path, data, more='[eligibility.where]\n"DX*" = "I21"')("cohort")) == 8


def test_names_of_providers(tmp_path):
    data = registry(title=["St. Anne's", "Oak", "St. Anne's", None, "St Anne", "Oak"])
    found = intake(tmp_path, data, more='[providers]\nname = "title"')("provider_names")
    assert found.values.tolist() == [["A", "St. Anne's"], ["B", "Oak"]]


@pytest.mark.parametrize("twin", ["north 1", "North 1.", "Ｎorth 1", "0North 1", "North 2"])
def test_providers_that_are_spelt_almost_alike_stay_apart_with_a_warning(twin, tmp_path):
    tables = intake(tmp_path, registry(site=["North 1", twin]))
    assert tables("cohort")["provider"].nunique() == 2
    assert ("treated as different providers" in warnings(tables)) == (twin != "North 2")
