"""Find the rows that a stage wrote, and digest, copy or remove them."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import pyarrow as pa

from casemix.store import digests
from casemix.store.database import Database, quoted


class Part(TypedDict):
    """Consecutive rows of a table, in the columns that it had at the time."""

    first: int
    rows: int
    columns: list[str]
    sha256: str


class Record(TypedDict):
    """One finished stage. `key` digests all that its work could depend on, the `consulted` settings too."""

    name: str
    key: str
    consulted: list[str]
    reads_files: bool
    reused_from: str | None
    seconds: float
    processor_seconds: float
    tables: dict[str, Part]


def whole(database: Database, table: str) -> Part:
    return part(database, table, 0, database.count(table), list(database.types(table)))


def part(database: Database, table: str, first: int, rows: int, columns: list[str]) -> Part:
    known = database.types(table)
    types = {name: known[name] for name in columns}
    values = [digests.canonical(quoted(name), kind) for name, kind in types.items()]
    digest = digests.of_rows(types, stream(database, table, values, first, rows))
    return Part(first=first, rows=rows, columns=columns, sha256=digest)


def stream(
    database: Database, table: str, values: Sequence[str], first: int, rows: int
) -> pa.RecordBatchReader:
    # A limit makes DuckDB gather the rows first, which a large table cannot afford.
    limit = "" if (first, rows) == (0, database.count(table)) else f"LIMIT {int(rows)} OFFSET {int(first)}"
    relation = database.connection.sql(f"SELECT {', '.join(values)} FROM {quoted(table)} {limit}")
    return pa.RecordBatchReader.from_stream(relation)


def copy(source: Database, table: str, wanted: Part, into: Database) -> None:
    types, names = source.types(table), [quoted(name) for name in wanted["columns"]]
    definition = ", ".join(f"{quoted(name)} {types[name]}" for name in wanted["columns"])
    verb = "TABLE IF NOT EXISTS" if wanted["first"] else "OR REPLACE TABLE"
    into.connection.execute(f"CREATE {verb} {quoted(table)} ({definition})")
    into.connection.register("copied", stream(source, table, names, wanted["first"], wanted["rows"]))
    try:
        into.connection.execute(f"INSERT INTO {quoted(table)} ({', '.join(names)}) FROM copied")
    finally:
        into.connection.unregister("copied")


class _TableState(NamedTuple):
    identity: int
    definition: str
    rows_ever: int


class TableWatch:
    """Reads only the catalogue, so a table that a stage left alone costs nothing however large it is."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._shapes = self._look()
        self._rows = {table: database.count(table) for table in self._shapes}

    def _look(self) -> dict[str, _TableState]:
        found = self._database.connection.execute(
            "SELECT table_name, table_oid, sql, estimated_size FROM duckdb_tables() "
            "WHERE database_name = current_database() ORDER BY 1"
        )
        return {name: _TableState(*shape) for name, *shape in found.fetchall()}

    def written(self) -> dict[str, Part]:
        """What is new since the last call."""
        shapes, parts = self._look(), {}
        for table, shape in shapes.items():
            before = self._shapes.get(table)
            if before != shape:
                first = self._rows[table] if before and before[:2] == shape[:2] else 0
                rows = self._database.count(table) - first
                if rows > 0 or not first:
                    parts[table] = part(self._database, table, first, rows, list(self._database.types(table)))
        self._shapes = shapes
        self._rows |= {table: each["first"] + each["rows"] for table, each in parts.items()}
        return parts

    def undo(self) -> None:
        """Take back what a failed attempt added, so that the next does not add it twice."""
        for table, shape in self._look().items():
            if table not in self._shapes:
                self._database.connection.execute(f"DROP TABLE {quoted(table)}")
            elif shape != self._shapes[table]:
                name = quoted(table)
                self._database.connection.execute(
                    f"DELETE FROM {name} WHERE rowid IN (SELECT rowid FROM {name} ORDER BY rowid OFFSET ?)",
                    [self._rows[table]],
                )
