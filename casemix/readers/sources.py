"""Read any source into a table of text: its files, a query over listed files, or a database."""

import re
import secrets
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb
import pyarrow as pa

from casemix.common.errors import InputError, count, listing
from casemix.methods.core import Note
from casemix.readers.databases import address_of, read_database
from casemix.readers.files import expand, partition_of, read_file
from casemix.readers.request import VALUE, Reading, Request, find_columns
from casemix.readers.typed import insert_batches
from casemix.store.database import Database, quoted
from casemix.store.failures import is_disk_full, is_interrupt
from casemix.study.queries import PERIOD, around_periods, words_of
from casemix.study.sources import Source
from casemix.system.private import scratch

# A query with one of these may use a column without naming it. The * of count(*) is not among them.
EVERY_COLUMN = re.compile(r"(select|distinct|all|,|\.) \*|\b(natural|columns|table)\b|(^|\( )from\b")


@dataclass(frozen=True)
class Part:
    """What is read in one go: a file, or one period's table or query. `path` is as in a `Request`."""

    name: str
    path: Path
    period: str | None = None


def parts_of(source: Source, key: str, base: Path, period: str | None = None) -> list[Part]:
    """Whatever can be checked without reading is checked here."""
    if source.path:
        return [Part(*each) for each in _files(base, source.path, period, f"{key}.path").items()]
    for name, listed in source.files.items():
        _files(base, listed.path, period, f"{key}.files.{name}")
    if source.in_database:
        address_of(source, key)
    name = source.name_in(key).replace(PERIOD, period or "")
    return [Part(f"{name} for {period}" if source.query and source.period_key else name, base, period)]


def _files(base: Path, pattern: str, period: str | None, key: str) -> dict[str, Path]:
    try:
        return expand(base, pattern.replace(PERIOD, period or ""))
    except InputError as error:
        raise InputError(f"{error} It is named in {key}.") from None


def load(
    database: Database,
    table: str,
    source: Source,
    key: str,
    parts: Sequence[Part],
    wanted: Sequence[str],
    everything: bool = False,
    advance: Callable[[], None] = lambda: None,
) -> dict[str, Reading]:
    """Make `table` from the `wanted` columns of all the parts, and say what was found in each.

    If a part cannot be read to its end, no table is left.
    """
    connection = database.connection
    connection.execute(f"CREATE TABLE {table} ({', '.join(f'{quoted(VALUE + c)} VARCHAR' for c in wanted)})")
    readings: dict[str, Reading] = {}
    seen: dict[tuple, str] = {}
    for part in parts:
        request = Request(
            part.path, part.name, key, source, wanted, connection, table, everything, part.period
        )
        try:
            reading = readings[part.name] = _read(request)
        except InputError:
            connection.execute(f"DROP TABLE {table}")
            raise
        # The files of two partitions can be the same, and yet their rows differ.
        other = seen.setdefault((reading.sha256, *partition_of(part.name).items()), part.name)
        if reading.rows and other != part.name:
            remedy = (
                f"Remove one, or narrow {key}.path." if source.path else "Each period needs its own rows."
            )
            raise InputError(f"{part.name} is a copy of {other}. {remedy}")
        advance()
    return readings


def refuse_empty(readings: dict[str, Reading]) -> None:
    if not any(reading.rows for reading in readings.values()):
        raise InputError(f"{listing(list(readings))} is empty: it has no rows of data.")


def _read(request: Request) -> Reading:
    if request.source.path:
        return read_file(replace(request, partition=partition_of(request.name)))
    return _query_files(request) if request.source.files else read_database(request)


class _Found(Exception):
    """Carries a header out of a reader, before any row is read."""


class _HeaderRequest(Request):
    def places(self, header: Sequence[str]) -> dict[str, int]:
        raise _Found([*header, *(key for key in self.partition if not find_columns(header, [key]))])


def read_header(source: Source, key: str, part: Part, hints: Sequence[str] = ("*",)) -> list[str]:
    """`hints` are names that tell the header from a title above it."""
    with Database.create(None) as database:
        request = _HeaderRequest(part.path, part.name, key, source, hints, database.connection, "")
        try:
            return _read(replace(request, period=part.period)).header
        except _Found as found:
            return found.args[0]


def _query_files(request: Request) -> Reading:
    """The listed files are read as any others are, into a database that is then cut off from all files."""
    source, pieces = request.source, around_periods(request.source.query or "")
    with (
        tempfile.TemporaryDirectory(dir=scratch.folder()) as folder,
        Database.create(Path(folder, "listed.duckdb")) as database,
    ):
        connection = database.connection
        # The names of a run's own tables are free for the user's.
        for table in database.tables():
            connection.execute(f"DROP TABLE {table}")
        notes = [note for name in source.files for note in _add_listed(request, database, name)]
        try:
            connection.execute("SET TimeZone = ?", [source.timezone or "UTC"])
            # With one thread, a join gives its rows in the same order every time.
            connection.execute("SET threads = 1; SET python_enable_replacements = false")
            connection.execute("SET enable_external_access = false; SET lock_configuration = true")
            connection.execute("BEGIN TRANSACTION READ ONLY")
            query, parameters = "?".join(pieces), [request.period] * (len(pieces) - 1)
            # Described by itself, the query keeps any name that two of its columns share.
            header = [row[0] for row in connection.execute(f"DESCRIBE {query}", parameters).fetchall()]
            places = request.places(header)
            select = ", ".join(f"#{place + 1}" for place in places.values())
            result = connection.sql(f"SELECT {select} FROM ({query})", params=parameters)
            reading = insert_batches(request, header, list(places), pa.RecordBatchReader.from_stream(result))
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            if is_disk_full(error) or is_interrupt(error):
                raise
            raise request.refuse(_explained(error, source)) from None
    reading.notes += notes
    return reading


def _explained(error: Exception, source: Source) -> str:
    said = " ".join(str(error).split("\n\n")[0].split()[:80]).rstrip(".")
    if re.search("Permission Error|disabled (by|through) configuration", said):
        return f"it can read only the tables that files lists: {listing(list(source.files))}."
    if "VARCHAR" in said:
        return f"{said}. A text file's columns are text, so cast them, as in CAST(paid AS DOUBLE)."
    return f"{said}."


def _add_listed(request: Request, database: Database, name: str) -> list[Note]:
    """Make the view `name` of one listed file, with those of its columns that the query could mean."""
    key, words = f"{request.key}.files.{name}", words_of(request.source.query or "")
    source = Source(**request.source.files[name].model_dump(), timezone=request.source.timezone)
    parts = parts_of(source, key, request.path, request.period)
    spelt = " ".join(words)
    hints = list(dict.fromkeys(re.findall(r'"([^"]+)"', spelt) + re.findall(r"\w+", spelt)))
    header = list(filter(None, read_header(source, key, parts[0], hints)))
    named = [column for column in header if column.lower().replace('"', '""') in spelt]
    wanted = header if EVERY_COLUMN.search(spelt) else named or header[:1]
    table = f"listed_{secrets.token_hex(8)}"
    readings = load(database, table, source, key, parts, list(dict.fromkeys(wanted)))
    notes = []
    for path, reading in readings.items():
        for column in sorted(set(wanted) - set(find_columns(reading.header, wanted))):
            raise InputError(f"{path} has no column {column!r}, which {parts[0].name} has.")
        notes += reading.remarks(path)
    columns = []
    for column in wanted:
        kinds = {reading.types.get(column, "VARCHAR") for reading in readings.values() if reading.rows}
        kind = kinds.pop() if len(kinds) == 1 else "VARCHAR"
        text = quoted(VALUE + column)
        value = f"nullif(trim({text}), '')" if kind == "VARCHAR" else f"{text}::{kind}"
        columns.append(f"{value} AS {quoted(column)}")
    database.connection.execute(f"CREATE VIEW {quoted(name)} AS SELECT {', '.join(columns)} FROM {table}")
    rows = count(sum(reading.rows for reading in readings.values()), "row")
    return [
        *notes,
        Note(f"{request.name} drew on {rows} of {source.path.replace(PERIOD, request.period or '')}."),
    ]
