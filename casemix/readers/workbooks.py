"""Excel and OpenDocument workbooks, with their error cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import date
from pathlib import Path, PurePosixPath
from typing import IO, Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook

from casemix.methods.core.values import label
from casemix.readers.request import Reading, Request
from casemix.readers.rows import HEADER_WITHIN, Row, find_header, read_rows

# A cell's row and column, counting from 0, and what it shows.
ErrorCell = tuple[int, int, str]

# As the binary formats number them.
CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
UNCALCULATED = "#UNCALCULATED!"
ROW_RECORD, ERROR_RECORDS = 0, (3, 11)
SUSPECT = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[ >/]""")


def error_cells(path: Path, sheet: str, place: int) -> list[ErrorCell]:
    """Those of the sheet with this name, which stands at `place` among the workbook's sheets."""
    if not zipfile.is_zipfile(path):
        return list(_in_xls(path, sheet))
    with zipfile.ZipFile(path) as book:
        names = book.namelist()
        if "content.xml" in names:
            return list(_in_ods(book.open("content.xml"), sheet))
        if "xl/workbook.bin" in names:
            return list(_in_xlsb(_part(book, "workbook.bin", _xlsb_ids(book)[place])))
        sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).findall(".//{*}sheet")
        content = _part(book, "workbook.xml", _attributes(sheets[place])["id"])
        return list(_in_xlsx(content)) if SUSPECT.search(content) else []


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _part(book: zipfile.ZipFile, workbook: str, relation: str) -> bytes:
    relations = ElementTree.fromstring(book.read(f"xl/_rels/{workbook}.rels"))
    target = next(each.attrib["Target"] for each in relations if each.get("Id") == relation)
    return book.read(str(PurePosixPath("/xl", target)).lstrip("/"))


def _in_xlsx(content: bytes) -> Iterator[ErrorCell]:
    from openpyxl.utils.cell import coordinate_to_tuple

    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                yield row - 1, column - 1, value or "#VALUE!"
            elif not value and cell.get("t", "n") == "n" and cell.find("{*}f") is not None:
                # A program wrote the formula, and no spreadsheet has worked it out.
                yield row - 1, column - 1, UNCALCULATED
        element.clear()


def _in_ods(content: IO[bytes], sheet: str) -> Iterator[ErrorCell]:
    row, current = 0, None
    for event, element in ElementTree.iterparse(content, ("start", "end")):
        tag = element.tag.rpartition("}")[2]
        if event == "start" and tag == "table":
            current = _attributes(element).get("name")
        if event != "end" or tag != "table-row":
            continue
        if current == sheet:
            rows, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
            for cell in element:
                columns = int(_attributes(cell).get("number-columns-repeated", 1))
                if any(key.endswith("}value-type") and kind == "error" for key, kind in cell.attrib.items()):
                    shown = "".join(cell.itertext()).strip()
                    yield from ((row + i, column + j, shown) for i in range(rows) for j in range(columns))
                column += columns
            row += rows
        element.clear()


def _records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """An .xlsb part is records, each led by its type and its length, written seven bits to a byte."""
    file = io.BytesIO(content)

    def number() -> int:
        value = shift = 0
        while (byte := file.read(1)) and byte[0] & 0x80:
            value, shift = value | (byte[0] & 0x7F) << shift, shift + 7
        return value | (byte[0] << shift if byte else 0)

    while file.tell() < len(content):
        yield number(), file.read(number())


def _xlsb_ids(book: zipfile.ZipFile) -> list[str]:
    sheets = [body for kind, body in _records(book.read("xl/workbook.bin")) if kind == 156]
    return [body[12 : 12 + 2 * int.from_bytes(body[8:12], "little")].decode("utf-16-le") for body in sheets]


def _in_xlsb(content: bytes) -> Iterator[ErrorCell]:
    row = 0
    for kind, body in _records(content):
        if kind == ROW_RECORD:
            row = int.from_bytes(body[:4], "little")
        elif kind in ERROR_RECORDS:
            yield row, int.from_bytes(body[:4], "little"), CODES.get(body[8], "#VALUE!")


def _in_xls(path: Path, sheet: str) -> Iterator[ErrorCell]:
    import xlrd

    with xlrd.open_workbook(path, io.StringIO(), on_demand=True, ignore_workbook_corruption=True) as book:
        cells = book.sheet_by_name(sheet)
        for row in range(cells.nrows):
            for column, kind in enumerate(cells.row_types(row)):
                if kind == xlrd.XL_CELL_ERROR:
                    yield row, column, CODES.get(cells.cell_value(row, column), "#VALUE!")


def read_workbook(request: Request) -> Reading:
    try:
        with CalamineWorkbook.from_path(request.path) as book:
            sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except CalamineError as error:
        raise request.refuse(f"cannot be opened as a workbook ({error}). Save it again as .xlsx.") from None

    def rows(name: str, most: int | None = None) -> list[list[str]]:
        cells = sheets[name].to_python(skip_empty_area=False, nrows=most)
        return [[_text(cell, request.source.decimal or ".") for cell in row] for row in cells]

    def header(name: str) -> Row:
        top = rows(name, HEADER_WITHIN)
        return top[find_header(top, request.wanted)] if top else []

    sheet = request.choose("sheet", list(sheets), header)
    chosen = rows(sheet)
    for row, column, shown in error_cells(request.path, sheet, list(sheets).index(sheet)):
        if row < len(chosen) and column < len(chosen[row]):
            chosen[row][column] = shown
    return read_rows(request, chosen[:HEADER_WITHIN], chosen[HEADER_WITHIN:], None)


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return label(cell).replace(".", decimal)
    return cell.isoformat() if isinstance(cell, date) else str(cell)
