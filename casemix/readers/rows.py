"""A table among rows of cells, as in a spreadsheet: titles above it, blank rows within, totals below."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import pyarrow as pa

from casemix.common.errors import count
from casemix.methods.core import Note
from casemix.readers.request import MAX_COLUMNS, Reading, Request, find_columns

HEADER_WITHIN = 100
BATCH = 200_000
TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)
FOOTNOTE = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|key)\b.*|[*†‡©\[(<].*\w.*|\d[.)] .*|(\S+\s+){7}.*"
)

Row = Sequence[str]
# Makes a cell that is not valid Unicode whole again, given its row and column.
Repair = Callable[[str, int, str], str]


def fit(row: Row, wanted: Sequence[str]) -> tuple[int, int]:
    """How much a row looks like the header: the wanted names that it has, then its filled cells."""
    names = [cell.strip() for cell in row[: MAX_COLUMNS + 1]]
    return len(find_columns(names, wanted)), sum(map(bool, names))


def find_header(top: Sequence[Row], wanted: Sequence[str]) -> int:
    fits = [fit(row, wanted) for row in top]
    return fits.index(max(fits))


def heading(top: Sequence[Row], at: int) -> Reading:
    skipped = {k + 1: "above the header" if _filled(row) else "blank" for k, row in enumerate(top[:at])}
    return Reading([name.strip() for name in top[at]], skipped=skipped | {at + 1: "header"})


def is_total(row: Row) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    return bool(cells and TOTAL.fullmatch(cells[0])) and not any(map(str.isalpha, "".join(cells[1:])))


def read_rows(request: Request, top: Sequence[Row], rest: Iterable[Row], repair: Repair | None) -> Reading:
    """`top` holds the first rows, among which is the header."""
    if not any(map(_filled, top)):
        raise request.refuse("the file is empty.")
    at = find_header(top, request.wanted)
    reading = heading(top, at)
    places = request.places(reading.header)
    rows: Iterable[Row] = chain(top[at + 1 :], rest)
    if request.is_published:
        rows = _above_footnotes(request, reading, list(rows), at + 2)
    data = _data(request, reading, rows, at + 2, list(places.values()))
    while batch := list(islice(data, BATCH)):
        numbers, *columns = zip(*batch, strict=True)
        arrays = {}
        for k, (name, cells) in enumerate(zip(places, columns, strict=True)):
            try:
                arrays[f"c{k}"] = pa.array(cells, pa.string())
            except UnicodeEncodeError:
                assert repair is not None
                arrays[f"c{k}"] = pa.array([repair(*at, name) for at in zip(cells, numbers, strict=True)])
        request.connection.register("batch", pa.table(arrays))
        reading.rows += request.insert({name: f"nullif(c{k}, '')" for k, name in enumerate(places)}, "batch")
        request.connection.unregister("batch")
    return reading


def _above_footnotes(request: Request, reading: Reading, rows: list[Row], first: int) -> list[Row]:
    """The rows without the text under the table: from the first footnote after the last figures."""

    def has_figures(row: Row) -> bool:
        return len(row) >= len(reading.header) and any(cell.strip()[:1].isdigit() for cell in row[1:])

    end = max((k + 1 for k, row in enumerate(rows) if has_figures(row)), default=len(rows))
    for k in range(end, len(rows)):
        text = " ".join(rows[k]).strip()
        alone = not _filled(rows[k][1:]) or len(rows[k]) < len(reading.header)
        if text and alone and (FOOTNOTE.fullmatch(text) or not _filled(rows[k - 1])):
            reading.skipped |= {first + below: "footnote" for below in range(k, len(rows))}
            reading.notes.append(
                Note(f"From row {first + k}, {request.name} holds footnotes, which were left out.")
            )
            return rows[:k]
    return rows


def _filled(row: Row) -> bool:
    return any(map(str.strip, row))


def _data(
    request: Request, reading: Reading, rows: Iterable[Row], first: int, places: list[int]
) -> Iterator[list]:
    """Each row's number and wanted cells. A row is held back until the next, in case it is the totals."""
    named = max(k for k, name in enumerate(reading.header) if name) + 1
    held: tuple[int, Row] | None = None
    width = None
    for number, row in enumerate(rows, first):
        if not _filled(row):
            reading.skipped[number] = "blank"
            continue
        # A separator may end every row, but one more in a single row has shifted its cells.
        width = width or len(row)
        if len(row) != len(reading.header) and (len(row) != width or width < named or _filled(row[named:])):
            raise request.refuse(
                f"{count(len(row), 'cell')}, but the header has {len(reading.header)}. Put quotes around "
                "text that holds the separator, and delete any line that is not data.",
                number,
            )
        if held:
            yield [held[0], *map(held[1].__getitem__, places)]
        held = number, row
    if held and is_total(held[1]):
        reading.skipped[held[0]] = "totals"
        reading.notes.append(
            Note(f"The last row of {request.name} holds totals, and was left out.", None, True)
        )
    elif held:
        yield [held[0], *map(held[1].__getitem__, places)]
