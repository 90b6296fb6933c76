"""Excel and OpenDocument workbooks."""

from datetime import date
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from casemix.methods.core.values import label
from casemix.readers.error_cells import error_cells
from casemix.readers.request import Reading, Request
from casemix.readers.rows import HEADER_WITHIN, Row, find_header, read_rows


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
