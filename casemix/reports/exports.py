"""Tables as CSV, Parquet or an Excel workbook. Rows stream, so a table need not fit in memory."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO
from zipfile import ZIP_DEFLATED, ZipFile

import pyarrow as pa

from casemix.common.errors import InputError

EXCEL_ROWS, EXCEL_TEXT, EXCEL_NAME = 1_048_575, 32_767, 31
# What a spreadsheet would run as a formula: these first characters, unless the cell is just a signed number.
FORMULA = re.compile(r"[\t\r\n]|\s*(?![+-]\d+(?:\.\d+)?\Z)[=+\-@＝＋－＠]")
# XML cannot hold these characters. Excel's escape for them must itself be escaped.
UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def _rows(table: pa.RecordBatchReader) -> Iterator[Sequence[Any]]:
    yield table.schema.names
    for batch in table:
        for first in range(0, len(batch), 50_000):
            yield from zip(*(column.to_pylist() for column in batch.slice(first, 50_000)), strict=True)


def write_csv(table: pa.RecordBatchReader, file: TextIO, verbatim: bool = False) -> int:
    """Return how many cells were given a leading apostrophe, which makes a spreadsheet keep them as text."""
    # With this ending, the csv module quotes cells that hold either kind of line break.
    writer, guarded = csv.writer(_PlainLineEnds(file), lineterminator="\r\n"), 0
    for row in _rows(table):
        cells = list(row)
        for k, cell in enumerate(cells):
            if not verbatim and isinstance(cell, str) and FORMULA.match(cell):
                cells[k], guarded = f"'{cell}", guarded + 1
        writer.writerow(cells)
    return guarded


class _PlainLineEnds:
    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, line: str) -> None:
        self._file.write(line.removesuffix("\r\n") + "\n")


def write_parquet(table: pa.RecordBatchReader, path: Path) -> None:
    from pyarrow import parquet

    with parquet.ParquetWriter(path, table.schema) as writer:
        for batch in table:
            writer.write_batch(batch)


def write_workbook(names: Sequence[str], read: Callable[[str], pa.RecordBatchReader], path: Path) -> None:
    """A sheet for each table."""
    from openpyxl import Workbook
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook(write_only=True)
    try:
        for name in names:
            _fill(book.create_sheet(name[:EXCEL_NAME]), name, read(name))
        # Not `book.save`, which after a failure leaves the archive open, to fail again as Python exits.
        with ZipFile(path, "w", ZIP_DEFLATED) as archive:
            ExcelWriter(book, archive).write_data()
    except BaseException:
        for sheet in book.worksheets:
            _abandon(sheet)
        raise


def _fill(sheet: Any, name: str, table: pa.RecordBatchReader) -> None:
    sheet.freeze_panes = "A2"
    for number, row in enumerate(_rows(table)):
        if number > EXCEL_ROWS:
            raise InputError(f"Table {name!r} has more rows than Excel's {EXCEL_ROWS:,}. Use CSV or Parquet.")
        sheet.append([_cell(sheet, value, name) for value in row])
    # Now, or every sheet would hold an open file, and each would report a full disk for itself.
    sheet.close()


def _abandon(sheet: Any) -> None:
    """Close and remove a sheet's temporary file. openpyxl has no public way to, short of saving."""
    steps = [sheet._rows.close] if sheet._rows else []
    if sheet._writer:
        steps += [sheet._writer.close, sheet._writer.cleanup]
    for step in steps:
        # The first error is the one to report.
        with suppress(Exception):
            step()


def _cell(sheet: Any, value: Any, table: str) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if isinstance(value, list | dict) or (isinstance(value, float) and not math.isfinite(value)):
        value = str(value)
    if not isinstance(value, str):
        return value
    text = UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
    if len(text) > EXCEL_TEXT:
        raise InputError(
            f"Table {table!r} has text longer than Excel's {EXCEL_TEXT:,} characters. Use CSV or Parquet."
        )
    cell = WriteOnlyCell(sheet, text)
    cell.data_type, cell.quotePrefix = "s", bool(FORMULA.match(text))
    return cell
