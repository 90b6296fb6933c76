"""Text with separators, in any encoding. A regular file streams through DuckDB."""

import codecs
import csv
import glob
import gzip
import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

from casemix.methods.core import Note
from casemix.readers.request import VALUE, Reading, Request
from casemix.readers.rows import HEADER_WITHIN, Row, find_header, fit, heading, is_total, read_rows
from casemix.store.database import quoted

GZIP = b"\x1f\x8b"
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook. Give its name the ending .zip or .xlsx",
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as .xlsx, with no password",
    b"SQLite format 3": "a SQLite file. Name it in database, with a table or a query",
    b"PAR1": "Parquet. Give its name the ending .parquet",
    b"HEADER RECORD*": "a SAS transport file. Give its name the ending .xpt",
    b"<stata_dta>": "a Stata file. Give its name the ending .dta",
    b"$FL2": "an SPSS file. Give its name the ending .sav",
    b"$FL3": "an SPSS file. Give its name the ending .zsav",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"Rar!\x1a": "a RAR archive. Unpack it first",
}
# Python keeps each byte that it cannot decode as one of these.
UNDECODED = re.compile("[\udc80-\udcff]+")
WESTERN = re.compile("[À-ÖØ-öø-ÿŒœŠšŽžŸ‘’“”–—°ºªµ£€\xa0]{1,2}")


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == GZIP


def open_bytes(path: Path) -> io.BufferedIOBase:
    return gzip.open(path) if is_compressed(path) else path.open("rb")


def find_encoding(request: Request) -> str:
    with open_bytes(request.path) as file:
        start = file.read(1024)
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    for mark, what in NOT_TEXT.items():
        if start.startswith(mark):
            raise request.refuse(f"this is {what}.")
    if request.source.encoding:
        return codecs.lookup(request.source.encoding).name
    for encoding, zeros, rest in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[zeros::2].count(0) > 0.4 * len(start) and 0 not in start[rest::2]:
            return encoding
    if 0 in start[:32]:
        raise request.refuse("this is not text. Use CSV, Parquet, Excel, SAS, Stata, SPSS or DuckDB.")
    return "utf-8-sig"


def as_western(text: str) -> str | None:
    """The text with its undecoded bytes read as Windows-1252, if that gives accents and not nonsense."""

    def decode(run: re.Match[str]) -> str:
        letters = run[0].encode(errors="surrogateescape").decode("cp1252", "replace")
        return letters if WESTERN.fullmatch(letters) else run[0]

    repaired = UNDECODED.sub(decode, text)
    # One Chinese or Japanese character can pass for two accented letters, but not for a word.
    plausible = repaired == text or re.search("[A-Za-z0-9]", text) or len(text) == 1
    return repaired if plausible and not UNDECODED.search(repaired) else None


def marked(text: str) -> str:
    return UNDECODED.sub("\N{REPLACEMENT CHARACTER}", text)


SEPARATORS = ",;\t|"
MAX_LINE = 1_000_000
CHUNK = 1 << 18


def read_delimited(request: Request) -> Reading:
    encoding = find_encoding(request)
    start = list(islice(_lines(request, encoding), HEADER_WITHIN))
    separator = request.source.separator or max(SEPARATORS, key=lambda each: _fit(request, start, each))
    rows = _rows(request, _lines(request, encoding), separator)
    top: list[Row] = list(islice(rows, HEADER_WITHIN))
    if top:
        at = find_header([_legible(row) for row in top], request.wanted)
        top[: at + 1] = map(_legible, top[: at + 1])
    plain = top and encoding in ("utf-8", "utf-8-sig") and not request.is_published
    reading = _stream(request, top, separator) if plain else None
    if reading is None:
        notes: dict[Note, None] = {}
        reading = read_rows(request, top, rows, lambda *cell: _repair(request, notes, *cell))
        reading.notes += notes
    reading.separator = separator
    return reading


def _lines(request: Request, encoding: str) -> Iterator[str]:
    # Damaged bytes are harmless in a column that is not used.
    with open_bytes(request.path) as binary:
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
    return [cell if cell.isascii() else as_western(cell) or marked(cell) for cell in row]


def _fit(request: Request, lines: list[str], separator: str) -> tuple[int, int]:
    best = (0, 0)
    for line in lines:
        with suppress(csv.Error):
            best = max(best, fit(_legible(next(_reader([line], separator, False))), request.wanted))
        if best[0] == len(request.wanted):
            break
    return best


def _repair(request: Request, notes: dict[Note, None], cell: str, row: int, column: str) -> str:
    if not UNDECODED.search(cell):
        return cell
    if column not in request.wanted:
        return marked(cell)
    setting = f"encoding in [{request.key}]"
    if request.source.encoding is None and (repaired := as_western(cell)):
        text = f"{request.name} is not UTF-8, and was read as Windows-1252. If accents look wrong, set"
        notes[Note(f"{text} {setting}.", warning=True)] = None
        return repaired
    raise request.refuse(
        f"column {column!r} holds {marked(cell)[:40]!r}, which is not "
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
    compressed = is_compressed(request.path)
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
    with open_bytes(request.path) as file:
        while chunk := file.read(CHUNK):
            digest.update(chunk)
            breaks += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
            before, last = last, chunk
    body = (before + last).rstrip(b"\r\n")
    lines = breaks + 1 - (before + last).count(b"\n", len(body))
    return lines, body.rpartition(b"\n")[2].decode(errors="replace"), digest.hexdigest()
