"""Numbers, dates and missing values, from a column's texts."""

import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from casemix.readers.cells import Cells, clean
from casemix.readers.statistical import as_entered
from casemix.readers.workbooks import error_cells
from casemix.study.sources import Source


def read(texts, kinds, **settings):
    cells = Cells(pd.Series(texts), np.ones(len(texts), int), set(kinds.split()))
    cells.notes = " ".join(n.text for n in clean({"x": cells}, Source(path="f", **settings), "patients", ","))
    cells.values = [None if pd.isna(each) else each for each in cells.text.mask(cells.unread, "unread")]
    return cells


@pytest.mark.parametrize(
    ("text", "kinds", "expected"),
    [
        ("($1,250.00)", "number", "-1250.00"),
        ("£(7.50)", "number", "-7.50"),
        ("(7,50 €)", "number", "-7.50"),
        ("7.50-", "number", "-7.50"),
        ("7.50 CR", "number", "-7.50"),
        ("(45)", "number amount", "-45"),
        ("(45)", "number", "unread"),
        ("(-4.00)", "number amount", "unread"),
    ],
)
def test_refunds(text, kinds, expected):
    assert read([text], kinds).values == [expected]


def test_full_width_digits_and_the_typeset_minus_sign():
    assert read(["１２．５", "−３", "1,０90.5", "7"], "number").values == ["12.5", "-3", "1090.5", "7"]


@pytest.mark.parametrize(
    ("text", "stated"),
    [(text, "2020-02") for text in ("202002", "20200299", "20200200", "2020-02", "2020-02-UN", "02/2020")]
    + [(text, "2020-02") for text in ("Feb 2020", "UN-FEB-2020", "99/02/2020", "02/99/2020", "2020-02---")]
    + [(text, "2020") for text in ("2020", "20209999", "2020-99-99", "UN-UNK-2020", "2020.0")],
)
def test_partial_dates(text, stated):
    assert "partial_dates" in read([text], "date").remedy
    found = [read([text], "date", partial_dates=which).values[0] for which in ("first", "middle", "last")]
    ends = ("-01", "-15", "-29") if len(stated) == 7 else ("-01-01", "-07-01", "-12-31")
    assert found == [stated + end for end in ends]


def test_what_is_not_a_partial_date():
    texts = ["202013", "20200230", "99999999", "43500"]
    assert read(texts, "date", partial_dates="middle").values == ["unread"] * 4


@pytest.mark.parametrize(("epoch", "count"), [("excel", "43500"), ("sas", "21584")])
def test_a_year_among_counts_of_days(epoch, count):
    assert read([count, "2019"], "date", dates=epoch).values == ["2019-02-04", "unread"]
    assert read(["2018", "2019"], "date", dates=epoch).values == ["unread"] * 2
    assert read([count, "2019"], "date", dates=epoch, partial_dates="first").values[1] == "2019-01-01"


def test_a_birth_in_1965_is_a_count_like_any_other():
    assert read(["-900", "2019", "4000"], "date birth", dates="sas").values[1] == "1965-07-12"


def test_a_coded_unknown_differs_from_a_blank():
    texts = ["", "NA", "9999-12-31", "alive", "88888888", "?", "2020-01-05"]
    cells = read(texts, "date death", missing=[88888888], blank=["alive"])
    assert cells.values == [None] * 6 + ["2020-01-05"] and list(cells.unknown) == [0, 0, 0, 0, 1, 1, 0]


def test_with_no_blanks_a_code_for_every_column_is_how_the_file_says_alive():
    cells = read(["0", "2020-01-05"], "date death", missing=[0])
    assert not cells.unknown.any() and "taken to be alive" in cells.notes
    assert read(["0", "2020-01-05"], "date death", missing={"x": 0}).unknown[0]


def test_recoded_numbers_do_not_depend_on_the_decimal_mark():
    cells = read(["<0,5", "1,25", "< 0,5"], "number", recode={"X": {"<0,5": 0.25}})
    assert cells.values == ["0.25", "1.25", "0.25"] and "in 2 rows" in cells.notes


def test_short_sas_numbers():
    entered = np.array([1.2, -9.9, 130.45, 7.0, np.nan])
    cut = (entered.view(np.uint64) >> 32 << 32).view(float)
    assert cut[0] < 1.2
    np.testing.assert_array_equal(as_entered(pd.Series(cut), 4), entered)


def test_error_cells_in_xlsx(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "#NUM!"
    sheet = book.create_sheet("Data")
    sheet["B3"], sheet["AB4"], sheet["C5"] = "#DIV/0!", "=1+1", 5
    book.save(tmp_path / "b.xlsx")
    assert error_cells(tmp_path / "b.xlsx", "Data", 1) == [(2, 1, "#DIV/0!"), (3, 27, "#UNCALCULATED!")]


def test_error_cells_in_ods_and_xlsb(tmp_path):
    with zipfile.ZipFile(tmp_path / "b.ods", "w") as book:
        rows = (
            '<t:table-row t:number-rows-repeated="2"/><t:table-row><t:table-cell '
            't:number-columns-repeated="3"/>'
        )
        cell = '<t:table-cell o:value-type="string" c:value-type="error"><p>#REF!</p></t:table-cell>'
        table = f'<t:table t:name="Data">{rows}{cell}</t:table-row></t:table>'
        book.writestr("content.xml", f'<d xmlns:t="t" xmlns:o="o" xmlns:c="c">{table}</d>')
    with zipfile.ZipFile(tmp_path / "b.xlsb", "w") as book:
        book.writestr(
            "xl/workbook.bin", b"\x9c\x01\x10" + struct.pack("<3I", 0, 1, 2) + "r1".encode("utf-16-le")
        )
        book.writestr("xl/_rels/workbook.bin.rels", '<r><r Id="r1" Target="worksheets/s.bin"/></r>')
        book.writestr(
            "xl/worksheets/s.bin", struct.pack("<BBI", 0, 4, 2) + struct.pack("<BBIIB", 3, 9, 3, 0, 23)
        )
    for name in ("b.ods", "b.xlsb"):
        assert error_cells(tmp_path / name, "Data", 0) == [(2, 3, "#REF!")]
