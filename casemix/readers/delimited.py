"""Text with separators. A regular file streams through DuckDB; any other is read row by row."""

import csv
import glob
import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import duckdb
import numpy as np

from casemix.methods.core import Note
from casemix.readers import decoding
from casemix.readers.request import VALUE, Reading, Request
from casemix.readers.rows import HEADER_WITHIN, Row, find_header, fit, heading, is_total, read_rows
from casemix.store.database import quoted

SEPARATORS = ",;\t|"
MAX_LINE = 1_000_000
CHUNK = 1 << 18


def read_delimited(request: Request) -> Reading:
    encoding = decoding.find_encoding(request)
    start = list(islice(_lines(request, encoding), HEADER_WITHIN))
    separator = request.source.separator or max(SEPARATORS, key=lambda each: _fit(request, start, each))
    rows = _rows(request, _lines(request, encoding), separator)
    top: list[Row] = list(islice(rows, HEADER_WITHIN))
    if top:
        at = find_header([_legible(row) for row in top], request.wanted)
        top[: at + 1] = map(_legible, top[: at + 1])
    reading = _stream(request, top, separator) if top and encoding in ("utf-8", "utf-8-sig") else None
    if reading is None:
        notes: dict[Note, None] = {}
        reading = read_rows(request, top, rows, lambda *cell: _repair(request, notes, *cell))
        reading.notes += notes
    reading.separator = separator
    return reading


def _lines(request: Request, encoding: str) -> Iterator[str]:
    # Damaged bytes are harmless in a column that is not used.
    with decoding.open_bytes(request.path) as binary:
        file = io.TextIOWrapper(binary, encoding, "surrogateescape", newline="")  # type: ignore[type-var]
        try:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
                if len(line) > MAX_LINE:
                    raise request.refuse(f"over {MAX_LINE:,} characters, the limit for a line.", number)
                yield line
        except UnicodeError:
            raise request.refuse(f"this is not {encoding} text. Check encoding in [{request.key}].") from None


def _reader(lines: Any, separator: str, strict: bool) -> Any:
    csv.field_size_limit(max(MAX_LINE, csv.field_size_limit()))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(request: Request, lines: Iterator[str], separator: str) -> Iterator[Row]:
    padding = re.compile(f'(?<=") +(?={re.escape(separator)}|\r|$)')
    number = 0
    try:
        for row in _reader((padding.sub("", x) if '" ' in x else x for x in lines), separator, True):
            number += 1
            yield row
    except csv.Error:
        problem = 'a quoted cell does not close where it should. Write a quote within it twice ("").'
        raise request.refuse(problem, number + 1) from None


def _legible(row: Row) -> Row:
    return [cell if cell.isascii() else decoding.as_western(cell) or decoding.marked(cell) for cell in row]


def _fit(request: Request, lines: list[str], separator: str) -> tuple[int, int]:
    best = (0, 0)
    for line in lines:
        with suppress(csv.Error):
            best = max(best, fit(_legible(next(_reader([line], separator, False))), request.wanted))
        if best[0] == len(request.wanted):
            break
    return best


def _repair(request: Request, notes: dict[Note, None], cell: str, row: int, column: str) -> str:
    if not decoding.UNDECODED.search(cell):
        return cell
    if column not in request.wanted:
        return decoding.marked(cell)
    setting = f"encoding in [{request.key}]"
    if request.source.encoding is None and (repaired := decoding.as_western(cell)):
        text = f"{request.name} is not UTF-8, and was read as Windows-1252. If accents look wrong, set"
        notes[Note(f"{text} {setting}.", warning=True)] = None
        return repaired
    raise request.refuse(
        f"column {column!r} holds {decoding.marked(cell)[:40]!r}, which is not "
        f'{request.source.encoding or "UTF-8"}. Set {setting}, for example "cp1250", "cp1251" or "gbk".',
        row,
    )


def _stream(request: Request, top: list[Row], separator: str) -> Reading | None:
    """Read through DuckDB, unless the result could differ from reading row by row."""
    at = find_header(top, request.wanted)
    reading = heading(top, at)
    if not any(reading.header) or not separator.isascii() or separator == " ":
        return None
    places = request.places(reading.header)
    compressed = decoding.is_compressed(request.path)
    lines, last, digest = _survey(request)
    with suppress(csv.Error):
        if is_total(next(_reader([last], separator, False))):
            return None
    origin = """read_csv(?, delim = ?, skip = ?, columns = ?, compression = ?, header = true, quote = '"',
        escape = '"', auto_detect = false, strict_mode = true, hive_partitioning = false,
        max_line_size = ?)"""
    types = {f"c{k}": "VARCHAR" for k in range(len(reading.header))}
    path = glob.escape(str(request.path.resolve()))
    blank = " AND ".join(f"coalesce(trim({quoted(VALUE + name)}, ' \t\xa0'), '') = ''" for name in places)
    # Trimming is slow, and a comparison rules out nearly every row.
    first = f"coalesce({quoted(VALUE + next(iter(places)))}, '')"
    blank = f"CASE WHEN {first} < '!' OR {first} >= '\xa0' THEN {blank} END"
    connection = request.connection
    connection.begin()
    try:
        reading.rows = request.insert(
            {name: f"c{k}" for name, k in places.items()},
            origin,
            [path, separator, at, types, "gzip" if compressed else "none", MAX_LINE],
        )
        # DuckDB passes over empty lines, which would shift the row numbers in messages.
        regular = reading.rows == lines - at - 1
        regular = regular and not connection.execute(f"FROM {request.table} WHERE {blank} LIMIT 1").fetchall()
    except (duckdb.InvalidInputException, duckdb.ConversionException, duckdb.NotImplementedException):
        regular = False
    if not regular:
        connection.rollback()
        return None
    connection.commit()
    reading.sha256 = None if compressed else digest
    return reading


def _survey(request: Request) -> tuple[int, str, str]:
    """The number of lines up to the last that is not empty, that line, and the content's digest."""
    digest, breaks, before, last = hashlib.sha256(), 0, b"", b""
    with decoding.open_bytes(request.path) as file:
        while chunk := file.read(CHUNK):
            digest.update(chunk)
            breaks += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
            before, last = last, chunk
    body = (before + last).rstrip(b"\r\n")
    lines = breaks + 1 - (before + last).count(b"\n", len(body))
    return lines, body.rpartition(b"\n")[2].decode(errors="replace"), digest.hexdigest()
