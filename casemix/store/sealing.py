"""Seal a run with one digest, and check later that nothing has changed.

The run digest covers the manifest, which holds the digests of the tables, the study file and the report. The
report prints the run digest, so it is digested with a stand-in at that place.
"""

import hashlib
import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import duckdb

from casemix.errors import InputError
from casemix.store import digests, parts
from casemix.store.database import Database, NewerFormat
from casemix.store.runs import MANIFEST, REPORT, STUDY, Run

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


def seal(folder: Path, database: Database, description: dict[str, Any]) -> None:
    manifest: dict[str, Any] = description | {
        "tables": {table: _table_entry(database, table) for table in database.tables()},
        "files": {name: digests.of_file(folder / name) for name in (STUDY, REPORT)},
    }
    manifest["digest"] = _run_digest(manifest)
    report = (folder / REPORT).read_bytes()
    pending = pending_digest(manifest["run_id"])
    (folder / REPORT).write_bytes(report.replace(pending.encode(), manifest["digest"].encode()))
    (folder / MANIFEST).write_bytes(_text(manifest))


def verify(run: Run, expected: str | None = None, only: Collection[str] | None = None) -> list[str]:
    """What has changed since the run was sealed, a sentence each.

    `expected` is a digest kept elsewhere. With `only`, the content of other tables is not read.
    """
    try:
        manifest = run.manifest
    except NewerFormat:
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
    return [*problems, *_file_changes(run, manifest), *_table_changes(run, manifest, only)]


def _file_changes(run: Run, manifest: dict[str, Any]) -> Iterator[str]:
    pending = pending_digest(manifest["run_id"]).encode()
    for name in (STUDY, REPORT):
        try:
            content = (run.folder / name).read_bytes()
        except OSError as error:
            yield f"Cannot read {name}: {error.strerror}."
            continue
        unsealed = content.replace(manifest["digest"].encode(), pending)
        if pending in content or hashlib.sha256(unsealed).hexdigest() != manifest["files"][name]:
            yield f"{name} has changed."


def _table_changes(run: Run, manifest: dict[str, Any], only: Collection[str] | None) -> Iterator[str]:
    try:
        with run.open() as database:
            present = database.tables()
            yield from (
                f"Table {table} has been added." for table in present if table not in manifest["tables"]
            )
            for (other,) in database.connection.execute(OTHER_OBJECTS).fetchall():
                yield f"The {other} has been added."
            for table, entry in manifest["tables"].items():
                if table not in present:
                    yield f"Table {table} is missing."
                elif (only is None or table in only) and _table_entry(database, table) != entry:
                    yield f"Table {table} has changed."
    except InputError as error:
        yield str(error)
    except (duckdb.Error, OSError) as error:
        yield f"The database is damaged: {str(error).splitlines()[0]}"
