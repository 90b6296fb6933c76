"""Run folders: built under another name, renamed when complete, and never written again."""

import json
import os
import secrets
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from casemix.common.errors import InputError, listing, suggest
from casemix.store.formats import Unreadable, check_format

if TYPE_CHECKING:
    from casemix.store.database import Database

DATABASE, REPORT, MANIFEST, STUDY = "run.duckdb", "report.html", "manifest.json", "study.toml"
RESTORE = "Restore the run from a backup, or use another."
# What a manifest of every format has.
ENTRIES = (
    "run_id",
    "created",
    "period",
    "rerun_of",
    "study",
    "inputs",
    "stages",
    "tables",
    "files",
    "digest",
)


@dataclass(frozen=True)
class RunFolder:
    folder: Path

    @property
    def id(self) -> str:
        return self.folder.name

    @property
    def manifest(self) -> dict[str, Any]:
        path = self.folder / MANIFEST
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
            found = int(manifest["format"])
        except OSError as error:
            kind = Unreadable if is_passing_obstacle(error) else InputError
            raise kind(f"Cannot read {path}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"Cannot read {path}: it is cut short or damaged. {RESTORE}") from None
        check_format(found, self.folder)
        lost = [key for key in ENTRIES if key not in manifest]
        if lost:
            raise InputError(f"Cannot read {path}: it has no {listing(lost)}.")
        return manifest

    @property
    def facts(self) -> dict[str, str]:
        """What identifies the run in a report."""
        manifest = self.manifest
        return facts(self.id, manifest["period"], manifest["rerun_of"], manifest["digest"])

    def open(self) -> "Database":
        """Its database, which refuses to give anything that is not as it was sealed."""
        # Here, so that `import casemix` can offer runs without loading DuckDB.
        from casemix.store.sealing import open_checked

        return open_checked(self)

    def open_unchecked(self) -> "Database":
        """Only for looking into a run that may be damaged or unsealed, or that has just been verified."""
        from casemix.store.database import Database

        return Database.open(self.folder / DATABASE)


def is_passing_obstacle(error: Exception) -> bool:
    """Whether a failure to read a file says nothing about what the file holds."""
    return isinstance(error, OSError) and not isinstance(error, FileNotFoundError | IsADirectoryError)


def facts(run_id: str, period: str | None, rerun_of: dict[str, str] | None, digest: str) -> dict[str, str]:
    known = {"Run": run_id, "Period": period, "Rerun of": rerun_of["run_id"] if rerun_of else None}
    return {name: value for name, value in known.items() if value} | {"Run digest": digest}


def new_run_id() -> str:
    """Sorts by time; the random part keeps simultaneous runs apart."""
    now = datetime.now(UTC)
    return f"{now:%Y%m%d-%H%M%S}-{now.microsecond // 1000:03}{secrets.token_hex(2)}"


def list_runs(out: Path) -> list[RunFolder]:
    """The complete runs that this user may read, oldest first. One that has lost a file is still listed."""
    folders = sorted((out / "runs").glob("[!.]*"))
    return [
        RunFolder(folder)
        for folder in folders
        if folder.is_dir()
        and os.access(folder, os.R_OK | os.X_OK)
        and any((folder / name).exists() for name in (MANIFEST, DATABASE))
    ]


def unidentified_runs(out: Path, table: str) -> list[RunFolder]:
    """Runs that hold this table, but whose manifest cannot be read to say what they were runs of."""
    found = []
    for run in list_runs(out):
        try:
            _ = run.manifest
        except InputError:
            with suppress(InputError), run.open_unchecked() as database:
                if database.has(table):
                    found.append(run)
    return found


def find_run(out: Path, run_id: str | None) -> RunFolder:
    """The run whose id starts this way, or the latest."""
    runs = list_runs(out)
    if not runs:
        raise InputError(f"There are no runs in {out}. Give the same --out as to `casemix run`.")
    if run_id is None:
        return runs[-1]
    found = [run for run in runs if run.id.startswith(run_id)]
    if len(found) != 1:
        problem = "More than one run matches" if found else "No run matches"
        raise InputError(
            f"{problem} {run_id!r} in {out}. Runs: {listing([r.id for r in (found or runs)[::-1]])}."
        )
    return found[0]


def no_such_table(table: str, names: Collection[str]) -> InputError:
    return InputError(f"This run has no table {table!r}.{suggest(table, names)} It has: {', '.join(names)}.")
