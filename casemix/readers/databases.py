"""A table or a query from PostgreSQL, SQLite or an ODBC driver, in batches and without writing."""

import os
import re
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from casemix.common.errors import InputError, import_extra, listing, suggest
from casemix.methods.core import Note
from casemix.readers.request import Reading, Request
from casemix.readers.typed import insert_batches
from casemix.store.database import quoted
from casemix.study.queries import PERIOD, URL, around_periods, engine_of, without_passwords, words_of
from casemix.study.sources import Source

Batches = Generator[pa.RecordBatch, None, None]

BATCH_ROWS = 50_000
BATCH_BYTES = 4_000_000
CONNECT_SECONDS = 30
LONGEST_TEXT = 8_000
LOST = re.compile(
    r"(?i)(sql)?state: (08S01|0800[367]|57P0[123]|HYT0[01])|terminating connection|closed the connection"
    r"|connection (refused|reset|timed out|has been lost)|timeout expired|no connection to the server"
    r"|could not (receive|send) data|database system is|no route to host|network is unreachable"
    r"|SSL SYSCALL|database is locked|too many (clients|connections)"
)


class ConnectionLost(InputError, ConnectionError):
    """A fault that may pass, so a run tries again."""


class Session(ABC):
    """One connection, in a transaction that is never committed."""

    errors: tuple[type[Exception], ...] = ()
    parameters: Sequence[str] = ()

    def __init__(self, source: Source) -> None:
        self.source = source
        self.notes: list[Note] = []

    @abstractmethod
    def open(self, address: str, base: Path) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def describe(self, statement: str) -> list[str]:
        """The names of the columns of a statement that gives no rows."""

    @abstractmethod
    def batches(self, statement: str) -> Batches: ...

    def with_period(self, pieces: list[str], period: str) -> str:
        """The query, with a parameter between its pieces."""
        self.parameters = [period] * (len(pieces) - 1)
        return "?".join(pieces)

    def selected(self, name: str) -> str:
        """SQL for a column, in a form that arrives unharmed."""
        return quoted(name)

    def can_nest(self, query: str) -> bool:
        return True

    @abstractmethod
    def tables(self) -> list[str]:
        """Those that can be listed, each after its schema if it has one."""

    def _names(self, statement: str) -> list[str]:
        return sorted(
            ".".join(row.values()) for batch in self.batches(statement) for row in batch.to_pylist()
        )


class Postgres(Session):
    # Other types come as the server writes them. The driver would give money in cents, and a moment in UTC.
    NATIVE = ("text", "varchar", "bpchar", "int2", "int4", "int8", "float4", "float8", "bool")

    def open(self, address: str, base: Path) -> None:
        driver = import_extra("adbc_driver_postgresql.dbapi", "database", "PostgreSQL")
        self.errors = (driver.Error, OSError, pa.ArrowException)
        self.connection = driver.connect(_for_libpq(address))
        self.cursor = self.connection.cursor()
        self.cursor.execute("SET TRANSACTION READ ONLY")
        settings = {"DateStyle": "ISO", "client_encoding": "UTF8", "TimeZone": self.source.timezone}
        for name, value in settings.items():
            if value:
                self._set(name, value)

    def _set(self, name: str, value: str) -> None:
        self.cursor.execute("SELECT set_config($1, $2, true)", [name, value])
        self.cursor.fetchall()

    def close(self) -> None:
        self.cursor.close()
        self.connection.close()

    def tables(self) -> list[str]:
        # The standard catalogue leaves out materialised views.
        return self._names(
            "SELECT nspname::text, relname::text FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace "
            "WHERE relkind IN ('r', 'v', 'm', 'p', 'f') AND nspname !~ '^(pg_|information_schema$)'"
        )

    def with_period(self, pieces: list[str], period: str) -> str:
        """The driver holds a whole result in memory if it has parameters, so the server holds the period.

        It takes the type that the server infers for a parameter in each place.
        """
        numbered = "".join(f"${k}{piece}" if k else piece for k, piece in enumerate(pieces))
        self.cursor.executescript(f"PREPARE casemix AS SELECT 1 FROM ({numbered}) q")
        self.cursor.execute(
            "SELECT parameter_types::text[] FROM pg_prepared_statements WHERE name = 'casemix'"
        )
        types = self.cursor.fetchall()[0][0]
        self.cursor.executescript("DEALLOCATE casemix")
        self._set("casemix.period", period)
        values = [f"CAST(current_setting('casemix.period') AS {kind})" for kind in types]
        return "".join(piece + value for piece, value in zip(pieces, [*values, ""], strict=True))

    def describe(self, statement: str) -> list[str]:
        self.cursor.execute(statement)
        schema = self.cursor.fetch_arrow_table().schema
        self.types = {field.name: field.metadata[b"POSTGRESQL:type"].decode() for field in schema}
        return schema.names

    def selected(self, name: str) -> str:
        kind, column = self.types[name], quoted(name)
        if kind in ("numeric", "money"):
            return f"replace(trim_scale({column}::numeric)::text, '.', '{self.source.decimal or '.'}')"
        if kind == "timestamptz" and not self.source.timezone:
            self.cursor.execute("SELECT current_setting('TimeZone')")
            text = f"The days of {name} are those of the server's time zone, {self.cursor.fetchall()[0][0]}."
            self.notes.append(Note(f"{text} To use another, set timezone."))
        return column if kind in self.NATIVE else f"{column}::text"

    def batches(self, statement: str) -> Batches:
        self.cursor.adbc_statement.set_options(**{"adbc.postgresql.batch_size_hint_bytes": str(BATCH_BYTES)})
        self.cursor.execute(statement)
        yield from self.cursor.fetch_record_batch()


def _for_libpq(address: str) -> str:
    """Without SQLAlchemy's name for a driver, and with a limit to the wait for a server."""
    url, limit = URL.fullmatch(address), f"connect_timeout={CONNECT_SECONDS}"
    if url:
        address = f"postgresql://{url[3]}"
    if "connect_timeout" in address or "PGCONNECT_TIMEOUT" in os.environ:
        return address
    if not url:
        return f"{limit} {address}"
    return f"{address}{'&' if '?' in address else '?'}{limit}"


class Sqlite(Session):
    errors = (sqlite3.Error,)

    def open(self, address: str, base: Path) -> None:
        path = base / Path(address.removeprefix("sqlite:///")).expanduser()
        if not path.is_file():
            raise sqlite3.Error("there is no such SQLite file")
        self.connection = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
        self.connection.execute("BEGIN")

    def close(self) -> None:
        self.connection.close()

    def tables(self) -> list[str]:
        return self._names("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")

    def describe(self, statement: str) -> list[str]:
        names = [column[0] for column in self.connection.execute(statement, self.parameters).description]
        # SQLite renames a second id to id:1, which would hide that the name is ambiguous.
        stems = [re.sub(r":\d+$", "", name) for name in names]
        return [stem if stem in names else name for name, stem in zip(names, stems, strict=True)]

    def batches(self, statement: str) -> Batches:
        cursor = self.connection.execute(statement, self.parameters)
        names = [column[0] for column in cursor.description]
        while rows := cursor.fetchmany(BATCH_ROWS):
            yield pa.record_batch([self._texts(cells) for cells in zip(*rows, strict=True)], names)

    def _texts(self, cells: Sequence[Any]) -> pa.Array:
        """Any cell may have any type, whatever its column's."""

        def text(cell: Any) -> str | None:
            if isinstance(cell, float):
                whole = cell.is_integer() and abs(cell) < 1e18
                return str(int(cell)) if whole else repr(cell).replace(".", self.source.decimal or ".")
            if isinstance(cell, bytes):
                return cell.hex()
            return None if cell is None else str(cell)

        return pa.array(map(text, cells), pa.string(), size=len(cells))


class Odbc(Session):
    def open(self, address: str, base: Path) -> None:
        try:
            driver = import_extra("arrow_odbc", "database", "ODBC")
        except OSError:
            raise InputError(
                "ODBC needs a driver manager, which is not installed. Install unixODBC."
            ) from None
        self.errors = (driver.Error, pa.ArrowException, UnicodeError)
        self.connection = driver.connect(address, login_timeout_sec=CONNECT_SECONDS, autocommit=False)
        # MySQL would take a name in double quotes for a text.
        self._accepts("SET SESSION sql_mode = CONCAT(@@sql_mode, ',ANSI_QUOTES')")
        # ODBC has no statements for these two, so the servers' own are tried.
        if self.source.timezone:
            zone = f"'{self.source.timezone}'"
            if self._accepts(f"SET TIME ZONE {zone}") or self._accepts(
                f"ALTER SESSION SET TIME_ZONE = {zone}"
            ):
                self.connection.commit()
        if not (self._accepts("SET TRANSACTION READ ONLY") or self._accepts("PRAGMA query_only = true")):
            self.notes.append(Note("The server has no read-only transactions, so the read was rolled back."))

    def _accepts(self, statement: str) -> bool:
        try:
            self.connection.execute(statement)
        except self.errors:
            self.connection.rollback()
            return False
        return True

    def close(self) -> None:
        try:
            self.connection.rollback()
        finally:
            del self.connection

    def tables(self) -> list[str]:
        """Servers share no catalogue that SQL can reach."""
        return []

    def can_nest(self, query: str) -> bool:
        """SQL Server refuses these two inside another query."""
        return not {"with", "order"} & set(words_of(query))

    def describe(self, statement: str) -> list[str]:
        return self._read(statement).schema.names

    def _read(self, statement: str) -> Any:
        # All comes as text. Left to itself, the library takes some drivers' doubles for single precision.
        def as_text(schema: pa.Schema) -> pa.Schema:
            self.numeric = [pa.types.is_floating(kind) or pa.types.is_decimal(kind) for kind in schema.types]
            return pa.schema([(name, pa.string()) for name in schema.names])

        return self.connection.read_arrow_batches(
            statement,
            parameters=self.parameters or None,
            max_bytes_per_batch=8 * BATCH_BYTES,
            max_text_size=LONGEST_TEXT,
            map_schema=as_text,
            fetch_concurrently=False,
        )

    def batches(self, statement: str) -> Batches:
        for batch in self._read(statement):
            pairs = zip(batch.columns, self.numeric, strict=True)
            columns = [self._plain(column) if numeric else column for column, numeric in pairs]
            yield pa.record_batch(columns, batch.schema.names)

    def _plain(self, numbers: pa.Array) -> pa.Array:
        """7.00 becomes 7, as an id may be stored so."""
        trimmed = pc.replace_substring_regex(numbers, r"(?:\.0*|(\.\d*[1-9])0+)$", r"\1")
        return pc.replace_substring(trimmed, ".", self.source.decimal or ".")


SESSIONS: dict[str, type[Session]] = {"postgresql": Postgres, "sqlite": Sqlite, "odbc": Odbc}


def address_of(source: Source, key: str) -> str:
    if source.database_env is None:
        return source.database or ""
    address = os.environ.get(source.database_env, "").strip()
    if not address:
        raise InputError(
            f"{key}.database_env names the variable {source.database_env}, which is not set. "
            "Set it to the database's address."
        )
    try:
        engine_of(address)
    except ValueError as error:
        raise InputError(f"In the variable {source.database_env}, {error}") from None
    return address


@contextmanager
def connected(source: Source, key: str, base: Path, name: str) -> Iterator[Session]:
    """A driver's errors become ours, with no password in them and no link to the original."""
    address = address_of(source, key)
    session, step = SESSIONS[engine_of(address)](source), "cannot connect"
    try:
        session.open(address, base)
        step = "cannot be read"
        yield session
        return
    except session.errors as error:
        said = " ".join(without_passwords(str(error), address).split())
    finally:
        with suppress(AttributeError, *session.errors):
            session.close()
    words = re.sub(r"^[A-Z_]+: |\[libpq\] |ODBC emitted an error calling '\w+': |( Query was:.*)", "", said)
    problem = f"{name}: {step}: {words.rstrip('. ')}."
    if LOST.search(said):
        raise ConnectionLost(f"{problem} The server is out of reach or busy, and nothing of it was kept.")
    if re.search("read-only transaction|readonly database", said):
        raise InputError(f"{problem} A query may only read.")
    setting = "database_env" if source.database_env else "database"
    if step != "cannot connect":
        setting = "query" if source.query else "table"
    raise InputError(f"{problem} Check {key}.{setting}.")


def read_database(request: Request) -> Reading:
    source = request.source
    with connected(source, request.key, request.path, request.name) as session:
        if source.query is None:
            query, origin = "", _table(session, request)
        else:
            pieces = around_periods(source.query)
            query = session.with_period(pieces, request.period or "") if pieces[1:] else pieces[0]
            origin = f"({query}) q"
        if session.can_nest(query):
            header = session.describe(f"SELECT * FROM {origin} WHERE 1 = 0")
            places = request.places(header)
            select = ", ".join(session.selected(header[place]) for place in places.values())
            batches = session.batches(f"SELECT {select} FROM {origin}")
        else:
            header = session.describe(query)
            places = request.places(header)
            batches = (batch.select(list(places.values())) for batch in session.batches(query))
        with closing(batches):
            reading = insert_batches(request, header, list(places), batches)
        reading.notes += session.notes
        return reading


def _table(session: Session, request: Request) -> str:
    """The table's name in SQL, spelt as the server's catalogue has it."""
    given = (request.source.table or "").replace(PERIOD, request.period or "")
    known = session.tables()
    exact = [name for name in known if given in (name, name.partition(".")[2])]
    near = [name for name in known if given.lower() in (name.lower(), name.lower().partition(".")[2])]
    if isinstance(session, Sqlite) and near:
        return quoted(near[0])
    if known and not near:
        hint = suggest(given, [name.rpartition(".")[2] for name in known])
        raise request.refuse(f"there is no such table.{hint} There are {listing(known)}.")
    fitting = exact or near
    if len(fitting) == 1:
        return ".".join(map(quoted, fitting[0].split(".", 1)))
    # The server decides, by its search path and its own rule for letter case.
    return ".".join(
        part if re.fullmatch(r"[A-Za-z_]\w*", part) else quoted(part) for part in given.split(".")
    )
