"""`casemix report` and `casemix export`, on a study whose names are hard to carry."""

import csv
import io
import re
import stat
from pathlib import Path

import altair as alt
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from casemix.reports import exports
from casemix.reports.charts import BLUE
from casemix.reports.feedback import file_names
from tests.reports import HOSTILE, all_text, embedded, hostile_study, visible_text
from tests.support import SMALL_STUDY, run_study, small_data, write_study


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_study(hostile_study(tmp_path_factory.mktemp("publishing")))


@pytest.fixture
def casemix(cli, run):
    return lambda *arguments: cli(*arguments, "--out", run.folder.parent.parent)


def written(casemix, *arguments):
    status, output, errors = casemix(*arguments)
    assert status == 0, errors
    return [Path(line) for line in output.splitlines()]


def test_csv_keeps_text_as_text_and_numbers_exact(casemix, run):
    with run.open() as database:
        stored = database.read("estimates")
    status, output, errors = casemix("export", "estimates")
    rows = list(csv.DictReader(io.StringIO(output)))
    assert status == 0 and "apostrophe" in errors
    assert {"'=1+1", *HOSTILE} - {"=1+1"} <= {row["provider"] for row in rows}
    assert [float(row["estimate"]) for row in rows] == list(stored["estimate"])
    verbatim = csv.DictReader(io.StringIO(casemix("export", "estimates", "--verbatim")[1]))
    assert [row["provider"] for row in verbatim] == list(stored["provider"])


def test_parquet_and_excel_hold_the_same_table(casemix, run, tmp_path):
    with run.open() as database:
        stored = database.read("estimates")
    (parquet,) = written(casemix, "export", "estimates", "--to", tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(parquet), stored, check_dtype=False)
    book = openpyxl.load_workbook(*written(casemix, "export", "--format", "xlsx"))
    cells = [row[list(stored).index("provider")] for row in book["estimates"].iter_rows(min_row=2)]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in stored["provider"]]
    assert "balance" in book and "patients" not in book and "weights" not in book
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)


def test_awkward_cells_survive(tmp_path):
    texts = ["+cmd", "-2+3", "@x", " =1", "\t1", "-1.5", "a\rb", "a\nb", "bell\x07", "_x0041_", "#N/A"]
    table, file = pa.table({"=head": texts}), io.StringIO(newline="")
    assert exports.write_csv(table.to_reader(), file) == 6
    file.seek(0)
    assert [cell for (cell,) in csv.reader(file)] == [f"'{t}" for t in ["=head", *texts[:5]]] + texts[5:]
    exports.write_workbook(["t"], lambda name: table.to_reader(), tmp_path / "t.xlsx")
    assert (
        list(pd.read_excel(tmp_path / "t.xlsx", engine="calamine", dtype=str, na_filter=False)["=head"])
        == texts
    )


def test_the_internal_report_is_marked_private_and_its_charts_are_valid(casemix):
    (path,) = written(casemix, "report")
    page = path.read_text(encoding="utf-8")
    assert "not for release" in visible_text(page) and stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "<b>" not in page.split("<script>")[0]
    specs = [item["spec"] for item in embedded(page)["items"] if "spec" in item]
    assert not [name for name in HOSTILE if name in str(specs).replace(BLUE, "")]
    for spec in specs[:2]:
        (alt.LayerChart if "layer" in spec else alt.Chart).validate(spec)


def test_sheets_stay_in_their_folder_and_name_no_peer(casemix, tmp_path):
    paths = written(casemix, "report", "--all-providers", "--to", tmp_path)
    assert len(set(paths)) == 12 and set(paths) == set(tmp_path.iterdir())
    (path,) = written(casemix, "report", "--provider", "Łódź")
    page = path.read_text(encoding="utf-8")
    assert (
        path.name == "provider-Łódź.html" and "Feedback for provider Łódź" in page and "<script" not in page
    )
    assert [name for name in ("O'Brien", "../x", "__proto__", "P0012") if name in visible_text(page)] == []


def test_file_names_differ_even_where_case_is_ignored():
    names = file_names(["a", "A", "a/b", "a?b", "a_b", "x" * 300, "x" * 301, "..", "CON"]).values()
    assert len({name.casefold() for name in names}) == 9
    assert all(Path(name).name == name and len(name) < 100 for name in names)


def test_pseudonyms_hide_names_and_agree_everywhere(casemix, run):
    switches = ("--public", "--pseudonyms")
    page = written(casemix, "report", *switches)[0].read_text(encoding="utf-8")
    exported = pd.read_csv(io.StringIO(casemix("export", "estimates", *switches)[1]))
    key = pd.read_csv(
        run.folder.parent.parent / "published" / run.id / "internal" / "pseudonyms.csv", dtype=str
    )
    untitled = all_text(page).replace(run.manifest["study"]["title"], "")
    assert [name for name in ("O'Brien", "Łódź", "../x", "P0012") if name in untitled] == []
    # The provider that is too small has a code, and no results.
    assert all(code in all_text(page) for code in key["code"]) and "tiny" not in untitled
    assert list(exported["provider"][:12]) == sorted(key["code"][key["provider"] != "tiny"])
    (sheet,) = written(casemix, "report", "--provider", "Łódź", *switches)
    assert key.set_index("provider").loc["Łódź", "code"] in sheet.name


def test_a_run_with_no_notes_takes_pseudonyms(tmp_path, cli):
    study = write_study(
        tmp_path, SMALL_STUDY + '[inference]\nshape = "as_given"', small_data(median_size=400, case_mix_sd=0)
    )
    with run_study(study).open() as database:
        assert database.count("notes") == 0
    assert cli("report", "--public", "--pseudonyms", "--out", tmp_path / "out")[0] == 0


def test_a_higher_threshold_withholds_more(casemix):
    withheld = [
        casemix("export", "estimates", "--public", *more)[1].count(",withheld,")
        for more in ([], ["--threshold", 60])
    ]
    assert withheld[0] < withheld[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["export", "estimate"], "Did you mean 'estimates'"),
        (["export", "weights", "--public"], "not for release"),
        (["export", "exclusions", "--public", "--format", "xlsx"], "not for release"),
        (["export"], "Name one table"),
        (["export", "estimates", "--to", "a.txt"], "Cannot tell the format"),
        (["export", "estimates", "--run", "1999"], "No run matches"),
        (["report", "--pseudonyms"], "only with --public"),
        (["report", "--provider", "OBrien"], 'Did you mean "O\'Brien"'),
    ],
)
def test_refusals_name_their_cause(casemix, arguments, message):
    status, output, errors = casemix(*arguments)
    assert (status, output) == (2, "") and message in errors


@pytest.mark.parametrize("switches", [[], ["--public"]])
def test_a_provider_too_small_to_analyse_gets_a_sheet_that_says_so(casemix, switches):
    (path,) = written(casemix, "report", "--provider", "tiny", *switches)
    words = visible_text(path.read_text(encoding="utf-8"))
    assert "a result needs" in words and bool(re.search(r"\s3\s", words)) == (not switches)


def test_a_run_is_never_written_to(casemix, run):
    status, _, errors = casemix("report", "--public", "--to", run.folder / "report.html")
    assert status == 2 and "never changed" in errors
