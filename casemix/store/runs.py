"""Run folders: built under another name, renamed when complete, and never written again."""

import json
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from casemix.errors import InputError, listing
from casemix.store.database import Database, check_format

DATABASE, REPORT, MANIFEST, STUDY = "run.duckdb", "report.html", "manifest.json", "study.toml"


@dataclass(frozen=True)
class Run:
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
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"Cannot read {path}: {error}.") from None
        check_format(found, self.folder)
        return manifest

    @property
    def facts(self) -> dict[str, str]:
        """What identifies the run in a report."""
        return {"Run": self.id}

    def open(self) -> Database:
        return Database.open(self.folder / DATABASE)


def new_run_id() -> str:
    """Sorts by time; the random part keeps simultaneous runs apart."""
    now = datetime.now(UTC)
    return f"{now:%Y%m%d-%H%M%S}-{now.microsecond // 1000:03}{secrets.token_hex(2)}"


@contextmanager
def building(out: Path, run_id: str) -> Iterator[Path]:
    """A private folder that becomes the run if the block finishes, and is removed if it does not."""
    folder = out / "runs" / f".building-{run_id}"
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        folder.mkdir(mode=0o700)
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror}. Choose another folder with --out."
        ) from None
    try:
        yield folder
        folder.rename(folder.with_name(run_id))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def list_runs(out: Path) -> list[Run]:
    """Complete runs, oldest first."""
    manifests = sorted((out / "runs").glob(f"*/{MANIFEST}"))
    return [Run(path.parent) for path in manifests if not path.parent.name.startswith(".")]


def find_run(out: Path, run_id: str | None) -> Run:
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
