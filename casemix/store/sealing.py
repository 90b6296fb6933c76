"""Seal a run with one digest, and check later that nothing has changed: all at once, or as it is read.

The run digest covers the manifest, which holds the digests of the tables, the study file and the report. The
report prints the run digest, so it is digested with a stand-in at that place.
"""

import hashlib
import json
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import duckdb

from casemix.common.errors import InputError
from casemix.store import digests, parts
from casemix.store.database import Database, cannot_read
from casemix.store.failures import is_interrupt
from casemix.store.formats import Unreadable
from casemix.store.runs import DATABASE, MANIFEST, REPORT, RESTORE, STUDY, RunFolder, is_passing_obstacle

FILES = (STUDY, REPORT)
OTHER_OBJECTS = """
SELECT 'view ' || view_name FROM duckdb_views() WHERE NOT internal AND NOT temporary
UNION ALL SELECT 'schema ' || schema_name FROM duckdb_schemas() WHERE NOT internal AND schema_name != 'main'
ORDER BY 1
"""


def pending_digest(run_id: str) -> str:
    """What the report shows in place of the run digest until the run is sealed."""
    return digests.of_value(["pending", run_id])


def _text(manifest: dict[str, Any]) -> bytes:
    return (json.dumps(manifest, indent=1) + "\n").encode()


def _run_digest(manifest: dict[str, Any]) -> str:
    return digests.of_value({key: value for key, value in manifest.items() if key != "digest"})


def _table_entry(database: Database, table: str) -> dict[str, Any]:
    found = parts.whole(database, table)
    return {"rows": found["rows"], "sha256": found["sha256"]}


def _sealed_entry(database: Database, table: str, stages: Sequence[parts.Record]) -> dict[str, Any]:
    """A table that one stage wrote whole has been digested already."""
    written = [stage["tables"][table] for stage in stages if table in stage["tables"]]
    whole = (0, database.count(table), list(database.types(table)))
    last = written[-1] if written else None
    if last and (last["first"], last["rows"], last["columns"]) == whole:
        return {"rows": last["rows"], "sha256": last["sha256"]}
    return _table_entry(database, table)


def seal(
    folder: Path, database: Database, description: dict[str, Any], stages: Sequence[parts.Record] = ()
) -> None:
    manifest: dict[str, Any] = description | {
        "tables": {table: _sealed_entry(database, table, stages) for table in database.tables()},
        "files": {name: digests.of_file(folder / name) for name in FILES},
    }
    manifest["digest"] = _run_digest(manifest)
    report = (folder / REPORT).read_bytes()
    pending = pending_digest(manifest["run_id"])
    (folder / REPORT).write_bytes(report.replace(pending.encode(), manifest["digest"].encode()))
    (folder / MANIFEST).write_bytes(_text(manifest))


def verify(run: RunFolder, expected: str | None = None, only: Collection[str] | None = None) -> list[str]:
    """What has changed since the run was sealed, a sentence each.

    `expected` is a digest kept elsewhere. With `only`, the content of other tables is not read.
    Raises `Unreadable` if no change was found but something could not be checked.
    """
    try:
        manifest = run.manifest
    except Unreadable:
        raise
    except InputError as error:
        return [str(error)]
    digest = _run_digest(manifest)
    # Compared as bytes too, since JSON readers disagree about a key that appears twice.
    if digest != manifest["digest"] or (run.folder / MANIFEST).read_bytes() != _text(manifest):
        return [f"{MANIFEST} has changed, so nothing can be checked against it."]
    problems = []
    if expected is not None and expected != digest:
        problems.append(f"The run digest is {digest}, not the expected {expected}.")
    if manifest["run_id"] != run.id:
        problems.append(f"The folder has been renamed: it holds run {manifest['run_id']}.")
    unchecked = []
    for changes in (
        *(_file_changes(run, manifest, name) for name in FILES),
        _table_changes(run, manifest, only),
    ):
        try:
            for change in changes:
                problems.append(change)
        except Unreadable as error:
            unchecked.append(str(error))
    if unchecked and not problems:
        raise Unreadable(" ".join(unchecked))
    return problems + [f"Not checked: {each}" for each in unchecked]


def _file_changes(run: RunFolder, manifest: dict[str, Any], name: str) -> Iterator[str]:
    try:
        content = (run.folder / name).read_bytes()
    except OSError as error:
        if is_passing_obstacle(error):
            raise Unreadable(f"Cannot read {name}: {error.strerror}.") from None
        yield f"Cannot read {name}: {error.strerror}."
        return
    pending = pending_digest(manifest["run_id"]).encode()
    unsealed = content.replace(manifest["digest"].encode(), pending)
    if pending in content or hashlib.sha256(unsealed).hexdigest() != manifest["files"][name]:
        yield f"{name} has changed."


def _catalogue_changes(database: Database, manifest: dict[str, Any]) -> Iterator[str]:
    present = database.tables()
    yield from (f"Table {table} has been added." for table in present if table not in manifest["tables"])
    yield from (f"Table {table} is missing." for table in manifest["tables"] if table not in present)
    for (other,) in database.connection.execute(OTHER_OBJECTS).fetchall():
        yield f"The {other} has been added."


def _table_changes(run: RunFolder, manifest: dict[str, Any], only: Collection[str] | None) -> Iterator[str]:
    try:
        with run.open_unchecked() as database:
            yield from _catalogue_changes(database, manifest)
            for table in database.tables():
                wanted = table in manifest["tables"] and (only is None or table in only)
                if wanted and _table_entry(database, table) != manifest["tables"][table]:
                    yield f"Table {table} has changed."
    except Unreadable:
        raise
    except InputError as error:
        yield str(error)
    except (duckdb.Error, OSError, MemoryError) as error:
        found = cannot_read(run.folder / DATABASE, error)
        if isinstance(found, Unreadable):
            raise found from None
        yield f"The database is damaged: {str(error).splitlines()[0]}"


def open_checked(run: RunFolder) -> Database:
    """The manifest and the list of tables are checked now, and each table when it is first read."""
    manifest = run.manifest
    if _run_digest(manifest) != manifest["digest"]:
        raise _not_as_sealed(run, f"{MANIFEST} has changed.")
    database = run.open_unchecked()
    checked = _CheckedConnection(run, manifest, database.connection)
    database.connection = cast(duckdb.DuckDBPyConnection, checked)
    return database


def _not_as_sealed(run: RunFolder, change: str) -> InputError:
    return InputError(f"Run {run.id} is not as it was sealed. {change} {RESTORE}")


class _CheckedConnection:
    """Stands in for a connection, and digests each table that a query names before the query runs.

    So no reader can forget to check, and none pays for the large tables that it does not read. It offers
    no way to a table but through a query.
    """

    def __init__(
        self, run: RunFolder, manifest: dict[str, Any], connection: duckdb.DuckDBPyConnection
    ) -> None:
        self._run, self._connection = run, connection
        self._unchecked = dict(manifest["tables"])
        self.register, self.unregister, self.close = (
            connection.register,
            connection.unregister,
            connection.close,
        )
        # A cursor of its own, since a check may come while the rows of another table are streaming.
        self._checker = Database(connection.cursor())
        try:
            with self._explaining_damage():
                change = next(_catalogue_changes(self._checker, manifest), None)
            if change:
                raise _not_as_sealed(run, change)
        except InputError:
            connection.close()
            raise

    def execute(self, query: str, *parameters: Any) -> duckdb.DuckDBPyConnection:
        self._check_tables_in(query)
        return self._connection.execute(query, *parameters)

    def sql(self, query: str, **options: Any) -> duckdb.DuckDBPyRelation:
        self._check_tables_in(query)
        return self._connection.sql(query, **options)

    def _check_tables_in(self, query: str) -> None:
        # A column may share a table's name. That costs a needless check, and never omits one.
        named = [each for each in self._unchecked if re.search(rf"(?i)(?<!\w){re.escape(each)}(?!\w)", query)]
        for table in named:
            with self._explaining_damage():
                found = _table_entry(self._checker, table)
            if found != self._unchecked[table]:
                raise _not_as_sealed(self._run, f"Table {table} has changed.")
            del self._unchecked[table]

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except (duckdb.Error, OSError) as error:
            if is_interrupt(error):
                raise KeyboardInterrupt from None
            raise cannot_read(self._run.folder / DATABASE, error) from None
