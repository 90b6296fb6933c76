"""A run's DuckDB file."""

import re
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any, Self

import duckdb
import pandas as pd
import pyarrow as pa

from casemix.common.errors import InputError
from casemix.store import digests
from casemix.store.formats import FORMAT, Unreadable, adapted, check_format
from casemix.store.runs import RESTORE
from casemix.store.tables import TABLES
from casemix.system.private import scratch

# Every DuckDB that casemix has ever permitted reads this. Left alone, each writes its own newest.
STORAGE = "v1.3.0"
CACHE_BYTES = 64_000_000
DAMAGE = "not a valid DuckDB|[Cc]orrupt|[Cc]hecksum|not read (enough|all) bytes"
IN_USE = "Conflicting lock|already open|different configuration"

# Users work without a network, so nothing may be fetched on demand.
OFFLINE: dict[str, Any] = {"autoinstall_known_extensions": False}


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def sql_file(name: str) -> str:
    return resources.files("casemix").joinpath("sql", f"{name}.sql").read_text(encoding="utf-8")


def spill_folder(name: str) -> dict[str, str]:
    """DuckDB's own choice, for what does not fit in memory, is a folder that anyone can read.

    Connections to one file must agree on their settings, so the same `name` gives the same folder.
    """
    try:
        return {"temp_directory": str(scratch.folder() / f"duckdb-{digests.of_value(name)[:12]}")}
    except InputError:
        return {"temp_directory": ""}


def read_only(path: Path) -> duckdb.DuckDBPyConnection:
    return duckdb.connect(str(path), read_only=True, config=OFFLINE | spill_folder(str(path.resolve())))


def cannot_read(path: Path, error: Exception) -> InputError:
    """Only what shows damage is called damage. For all else the error is `Unreadable`."""
    said = (str(error) or type(error).__name__).splitlines()[0].rstrip(". ")
    lacks_format = isinstance(
        error, LookupError | ValueError | duckdb.CatalogException | duckdb.BinderException
    )
    # The message names this file, and any program that holds it. Their paths may contain any word.
    words = said.replace(str(path.resolve()), "").replace(str(path), "")
    if re.search(IN_USE, words):
        remedy = "Another program has it open. Close that, and try again."
    elif lacks_format or re.search(DAMAGE, words) or _is_gone(path):
        return InputError(f"Cannot open {path}, which is damaged or lost: {said}. {RESTORE}")
    elif "version" in words:
        remedy = f"It needs a newer DuckDB than {duckdb.__version__}, such as the one in its manifest."
    else:
        remedy = "Check that you may read it, and that no other program has it open."
    return Unreadable(f"Cannot read {path} at present ({said}). {remedy}")


def _is_gone(path: Path) -> bool:
    try:
        return not stat.S_ISREG(path.stat().st_mode)
    except OSError as error:
        return isinstance(error, FileNotFoundError)


@contextmanager
def registered(connection: duckdb.DuckDBPyConnection, **frames: pd.DataFrame) -> Iterator[None]:
    """Let SQL read these frames under their keywords."""
    for name, frame in frames.items():
        # As Arrow, because DuckDB inspects a pandas frame anew for each statement.
        connection.register(name, pa.Table.from_pandas(frame, preserve_index=False, nthreads=1))
    try:
        yield
    finally:
        for name in frames:
            connection.unregister(name)


class Database:
    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection = connection
        self.format = FORMAT
        self.opened_from: Path | None = None
        connection.execute("SET enable_progress_bar = false")

    @classmethod
    def create(cls, path: Path | None, threads: int | None = None) -> Self:
        """A new file, or with no path a database in memory."""
        config = OFFLINE | ({"threads": threads} if threads else {})
        # A file spills beside itself, within the run's private folder.
        config |= {"storage_compatibility_version": STORAGE} if path else spill_folder(secrets.token_hex())
        database = cls(duckdb.connect(str(path or ":memory:"), config=config))
        # Merging part-filled row groups would compress every input twice. No text is long enough for zstd.
        database.connection.execute("SET max_vacuum_tasks = 0; SET disabled_compression_methods = 'zstd'")
        database.connection.execute(sql_file("schema"))
        database.connection.execute("INSERT INTO meta VALUES ('format', ?)", [str(FORMAT)])
        return database

    @classmethod
    def open(cls, path: Path) -> Self:
        """A finished run's file, read-only."""
        try:
            database = cls(read_only(path))
            database.format = int(database.meta("format"))
        except (duckdb.Error, LookupError, ValueError) as error:
            raise cannot_read(path, error) from None
        check_format(database.format, path)
        database.opened_from = path
        return database

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self.connection.close()
        # A file that is cut short may open, and fail only when a lost part is read. Two may be open at once.
        if self.opened_from and isinstance(error, duckdb.Error | OSError):
            said = str(error).replace(str(self.opened_from), "")
            if self.opened_from.parent.name in str(error) and re.search(DAMAGE, said):
                raise cannot_read(self.opened_from, error) from None

    def shed_cache(self) -> None:
        """DuckDB keeps every block that it has read, up to most of the machine's memory."""
        query = "SELECT sum(memory_usage_bytes) FROM duckdb_memory()"
        if self.connection.execute(query).fetchall()[0][0] > 2 * CACHE_BYTES:
            with suppress(duckdb.OutOfMemoryException):
                self.connection.execute(f"SET memory_limit = '{CACHE_BYTES}B'")
            self.connection.execute("RESET memory_limit")

    def meta(self, key: str) -> str:
        return self.connection.execute("SELECT value FROM meta WHERE key = ?", [key]).fetchall()[0][0]

    def tables(self) -> list[str]:
        query = "SELECT table_name FROM duckdb_tables() WHERE database_name = current_database() ORDER BY 1"
        return [name for (name,) in self.connection.execute(query).fetchall()]

    def types(self, table: str) -> dict[str, str]:
        """Each column's SQL type."""
        relation = self.connection.sql(f"FROM {quoted(table)}")
        return dict(zip(relation.columns, map(str, relation.types), strict=True))

    def count(self, table: str) -> int:
        return self.connection.execute(f"SELECT count(*) FROM {quoted(table)}").fetchall()[0][0]

    def has(self, table: str) -> bool:
        return table in self.tables()

    def read(self, table: str, **equal: object) -> pd.DataFrame:
        """The rows whose columns have the given values, in the order they were written.

        They are in today's format. A table that the run did not store has no rows.
        """
        if not self.has(table):
            return TABLES[table].empty
        return adapted(table, self._select("*", table, equal), self.format)

    def as_stored(self, table: str) -> pd.DataFrame:
        return self._select("*", table, {})

    def column(self, table: str, name: str, /, **equal: object) -> pd.Series:
        """One column of what `read` gives, without the cost of the others."""
        return self._select(quoted(name), table, equal).iloc[:, 0]

    def _select(self, columns: str, table: str, equal: Mapping[str, object]) -> pd.DataFrame:
        tests = " AND ".join(f"{quoted(column)} = ?" for column in equal) or "true"
        query = f"SELECT {columns} FROM {quoted(table)} WHERE {tests}"
        return self.connection.execute(query, list(equal.values())).df()

    def append(self, table: str, frame: pd.DataFrame, keys: Mapping[str, str] | None = None) -> None:
        """Add rows, each led by `keys`. The table is made or widened as needed. NaN becomes NULL."""
        keys = keys or {}
        # The type of an object column would be guessed, and guessed wrongly when it is empty.
        frame = frame.astype({name: "string" for name in frame if frame[name].dtype == object})
        leading = "".join(f"?::VARCHAR AS {quoted(key)}, " for key in keys)
        select, values = f"SELECT {leading}* FROM incoming", list(keys.values())
        with registered(self.connection, incoming=frame):
            if not self.has(table):
                self.connection.execute(f"CREATE TABLE {quoted(table)} AS {select}", values)
                return
            present = self.types(table)
            for name, kind in self.types("incoming").items():
                if name not in present:
                    self.connection.execute(f"ALTER TABLE {quoted(table)} ADD COLUMN {quoted(name)} {kind}")
            self.connection.execute(f"INSERT INTO {quoted(table)} BY NAME {select}", values)
