"""However a file was saved, it is read as the clean one is, or refused with the remedy."""

import gzip
from datetime import date

import duckdb
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from casemix.common.errors import InputError
from tests.support import DATA, checked, needs_data

CLEAN = pd.DataFrame(
    {
        "id": ["007", "008", "010", "011"],
        "site": ["Zürich", "O'Brien", "Zürich", "O'Brien"],
        "age": [71.5, 1280.25, np.nan, 64.0],
        "sex": ["f", "m", "f", "f"],
        "seen": [date(2015, 5, 30), date(2015, 4, 3), date(2016, 12, 1), date(2016, 1, 13)],
        "died": [1, 0, 0, 1],
    }
)
STUDY = """
[patients]
path = "{path}"
id = "id"
provider = "site"
index_date = "seen"
{settings}
[covariates]
numeric = ["age"]
categorical = ["sex"]
[outcomes.death]
column = "died"
[small_providers]
action = "keep"
"""


def csv(frame=CLEAN, **options):
    return frame.to_csv(index=False, **options)


def dated(form):
    return csv(CLEAN.assign(seen=[day.strftime(form) for day in CLEAN["seen"]]))


def read(folder, path="data.csv", content=None, settings=""):
    if content is not None:
        (folder / path).write_bytes(content.encode() if isinstance(content, str) else content)
    return checked(folder, STUDY.format(path=path, settings=settings))


def assert_clean(tables):
    found = tables("patients")[
        ["patient", "provider", "value.age", "value.sex", "value.seen", "outcome.death"]
    ]
    found = found.set_axis(CLEAN.columns, axis="columns").assign(seen=lambda d: d["seen"].dt.date)
    pd.testing.assert_frame_equal(found, CLEAN, check_dtype=False)


TEXTS = {
    "pipes": csv(sep="|"),
    "tabs and Windows line ends": csv(sep="\t", lineterminator="\r\n"),
    "decimal commas": csv(sep=";", decimal=","),
    "thousands": csv().replace("1280.25", '"1,280.25"'),
    "gzip": gzip.compress(csv().encode()),
    "byte-order mark": csv().encode("utf-8-sig"),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "Windows-1252": csv().encode("cp1252"),
    "title and blank rows": "Extract of 2016\n\n" + csv().replace("\n010", "\n\n,,,,,\n010"),
    "totals": csv() + "Total,,1415.75,,,2\n",
    "spaces": csv().replace(",", " , "),
    "letter case": csv(CLEAN.assign(sex=["f", "m", "F", "f"]).rename(columns=str.upper)),
    "full stops and wide letters": csv(CLEAN.assign(sex=["f", "m", "f.", "ｆ"])),
    "missing values": csv(na_rep="#N/A"),
    "SAS missing value": csv(na_rep="."),
    "yes and no": csv(CLEAN.assign(died=["Yes", "no", "NO", "yes"])),
    "Medicare dates": dated("%d-%b-%Y"),
    "digits": dated("%Y%m%d"),
    "day first": dated("%d.%m.%Y"),
    "month first, with a time": dated("%m/%d/%Y 00:00"),
    "damage in a column that is not used": csv(CLEAN.assign(note="@")).encode().replace(b"@", b"\x9f\xff"),
}


@pytest.mark.parametrize("variant", TEXTS)
def test_text(variant, tmp_path):
    assert_clean(read(tmp_path, content=TEXTS[variant]))


def write_duckdb(path):
    with duckdb.connect(path) as connection:
        connection.from_df(CLEAN).create("patients")
        connection.execute("CREATE TABLE other AS SELECT 1 AS id")


def write_workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["An extract"]}).to_excel(book, sheet_name="Notes")
        CLEAN.to_excel(book, sheet_name="Data", startrow=2, index=False)


WRITERS = {
    "parquet": CLEAN.to_parquet,
    "xlsx": write_workbook,
    "duckdb": write_duckdb,
    "dta": lambda path: pyreadstat.write_dta(CLEAN, str(path)),
    "xpt": lambda path: pyreadstat.write_xport(CLEAN, str(path)),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_typed_formats(ending, tmp_path):
    WRITERS[ending](tmp_path / f"data.{ending}")
    assert_clean(read(tmp_path, f"data.{ending}"))


@pytest.mark.parametrize("ending", [*WRITERS, "sas7bdat"])
def test_a_damaged_file_is_refused(ending, tmp_path):
    with pytest.raises(InputError, match=f"data.{ending}: cannot be"):
        read(tmp_path, f"data.{ending}", b"not what its name says" * 99)


def test_a_glob_of_yearly_files_that_are_laid_out_differently(tmp_path):
    (tmp_path / "data 2015.csv").write_text(csv(CLEAN[:2]), encoding="utf-8")
    (tmp_path / "data 2016.csv").write_text(csv(CLEAN.iloc[2:, ::-1], sep="|"), encoding="utf-8")
    assert_clean(read(tmp_path, "data *.csv"))
    with pytest.raises(InputError, match="is a copy of"):
        (tmp_path / "data 2015 (2).csv").write_text(csv(CLEAN[:2]), encoding="utf-8")
        read(tmp_path, "data *.csv")


@pytest.mark.parametrize(
    ("column", "cells", "setting", "first"),
    [
        ("seen", ["03/04/2020"] * 4, 'dates = "day-first"', pd.Timestamp("2020-04-03")),
        ("seen", ["42154"] * 4, 'dates = "excel"', pd.Timestamp("2015-05-30")),
        ("age", ["1,234", "70", "80", "90"], 'decimal = "."', 1234),
    ],
)
def test_what_is_ambiguous_names_the_setting_that_settles_it(column, cells, setting, first, tmp_path):
    with pytest.raises(InputError, match=setting):
        read(tmp_path, content=csv(CLEAN.assign(**{column: cells})))
    assert read(tmp_path, settings=setting)("patients")[f"value.{column}"][0] == first


def test_another_code_page_needs_its_name(tmp_path):
    content = csv().replace("Zürich", "Москва").encode("cp1251")
    with pytest.raises(InputError, match="Set encoding"):
        read(tmp_path, content=content)
    assert read(tmp_path, settings='encoding = "cp1251"')("patients")["provider"][0] == "Москва"


MANY = CLEAN.sample(3000, replace=True, random_state=0).assign(id=range(3000), sex=range(3000))
REFUSED = {
    "a shifted row": (csv().replace("O'Brien", "O'Brien, Ltd", 1), "row 3: 7 cells"),
    "an open quote": (csv().replace("O'Brien", '"O', 1), "does not close"),
    "an impossible date": (csv().replace("2015-04-03", "2015-02-30"), "row 3 ('2015-02-30')"),
    "a row below a title": ("Title\n\n" + csv().replace("64.0", "old"), "row 7 ('old')"),
    "a repeated id": (csv().replace("008", "007"), "is unique"),
    "a rounded id": (csv().replace("008", "1.23E+11"), "rounded these ids"),
    "a repeated column": (csv(CLEAN.assign(more=1)).replace("more", "age"), "all named 'age'"),
    "cut short": (gzip.compress(csv().encode())[:-20], "cut short"),
    "an id as a covariate": (csv(MANY), "If it is an identifier"),
    "an endless line": (csv() + "x" * 1_100_000, "limit for a line"),
    "too many columns": (csv().replace("\n", ",x" * 20_000 + "\n"), "the limit is 20,000"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refusals(fault, tmp_path):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, content=REFUSED[fault][0])
    assert REFUSED[fault][1] in str(refusal.value)


def test_ranges_levels_and_missingness_are_reported_together(tmp_path):
    rules = '[validation]\nmax_missing = 0.1\nranges = { age = { max = 120 } }\nlevels = { sex = ["f"] }'
    with pytest.raises(InputError) as refusal:
        read(tmp_path, content=csv(), settings=rules)
    assert [part for part in ("at most 120", "('m')", "at most 10%") if part not in str(refusal.value)] == []


def test_init_drafts_a_study_that_passes_check(tmp_path, cli):
    (tmp_path / "data.csv").write_text(csv(sep=";", decimal=","), encoding="utf-8")
    status, draft, _ = cli("init", tmp_path / "data.csv", "--provider", "site", "--outcome", "died")
    assert status == 0 and '# "sex",  # 2 levels' in draft
    (tmp_path / "study.toml").write_text(draft.replace('# "sex"', '"sex"'), encoding="utf-16")
    assert "4 patients at 2 providers" in cli("check", tmp_path / "study.toml")[1]


@needs_data
@pytest.mark.parametrize(
    ("name", "provider"), [("rhc", "swang1"), ("rhc_semicolon_decimal_comma", "treatment")]
)
def test_both_rhc_files(name, provider, tmp_path):
    text = '[covariates]\nnumeric = ["age", "meanbp1"]\n[outcomes.death]\ncolumn = "death"\n'
    text += f'[patients]\nprovider = "{provider}"\npath = {str(DATA / f"{name}.csv")!r}'
    found, expected = checked(tmp_path, text)("patients"), pd.read_csv(DATA / "rhc.csv")
    np.testing.assert_allclose(found[["value.age", "value.meanbp1"]], expected[["age", "meanbp1"]], rtol=1e-6)
    assert list(found["outcome.death"]) == list(expected["death"] == "Yes")
    assert sorted(found["provider"].value_counts()) == [2184, 3551]
