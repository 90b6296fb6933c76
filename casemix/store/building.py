"""Build a run in a private folder, which is renamed when complete or else kept to be resumed."""

import errno
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from casemix.common.errors import InputError, count
from casemix.store.failures import is_disk_full, is_interrupt, is_transient
from casemix.store.parts import Record
from casemix.system import private, windows
from casemix.system.files import keep_private, patiently

PREFIX, JOURNAL = ".building-", "journal.json"
# The longest path within a run that is being built.
DEEPEST = "run/run.duckdb.tmp/duckdb_temp_storage_DEFAULT-000.tmp"


@dataclass(frozen=True)
class Site:
    """A private folder, locked while a process works in it. `job` says which study and period it is for."""

    path: Path
    job: str
    lock: sqlite3.Connection

    @property
    def run_id(self) -> str:
        return self.path.name.removeprefix(PREFIX)

    @property
    def folder(self) -> Path:
        return self.path / "run"

    def keep(self, records: Sequence[Record]) -> None:
        draft = self.path / "journal.draft"
        draft.write_text(json.dumps({"job": self.job, "stages": records}), encoding="utf-8")
        patiently(lambda: draft.replace(self.path / JOURNAL))

    def remove(self) -> None:
        # The journal goes first, so that nobody takes up a folder that is half gone.
        (self.path / JOURNAL).unlink(missing_ok=True)
        self.lock.close()
        private.remove(self.path)


def check_length(out: Path, run_id: str) -> None:
    excess = windows.excess_length(out / "runs" / f"{PREFIX}{run_id}" / DEEPEST)
    if excess:
        raise InputError(
            f"The path of {out} is {count(excess, 'character')} too long for Windows. Choose a shorter one "
            "with --out, or have long paths enabled."
        )


@contextmanager
def building(out: Path, run_id: str, job: str) -> Iterator[Site]:
    path = out / "runs" / f"{PREFIX}{run_id}"
    check_length(out, run_id)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        private.warn_if_shared(private.make_private(path), out)
        site = Site(path, job, private.lock(path))
        private.make_private(site.folder)
        site.keep([])
    except (OSError, sqlite3.Error) as error:
        private.remove(path)
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot write to {out}: {reason}. Choose another folder with --out.") from None
    try:
        yield site
        _publish(site.folder, path.with_name(run_id))
        site.remove()
    except Exception as error:
        if is_interrupt(error):
            raise KeyboardInterrupt from None
        if is_disk_full(error):
            raise InputError(
                f"The disk that holds {out} is full. Earlier runs are unharmed. "
                "Make room and give the same command again: the run resumes."
            ) from None
        if isinstance(error, InputError) and not is_transient(error):
            site.remove()
        raise
    finally:
        site.lock.close()


def _publish(folder: Path, final: Path) -> None:
    """On disk before it is renamed, so that not even a power cut leaves a listed run with files missing."""
    for path in folder.iterdir():
        if path.is_file():
            keep_private(path)
            with path.open("r+b") as file:
                os.fsync(file.fileno())
    _flush(folder)
    patiently(lambda: folder.rename(final))
    _flush(final.parent)


def _flush(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            # Network shares often cannot flush a folder.
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise
        finally:
            os.close(descriptor)


def unfinished(out: Path) -> list[Path]:
    """The folders of runs that are under way or were interrupted, newest first."""
    return sorted((out / "runs").glob(f"{PREFIX}*"), reverse=True)


def abandoned(out: Path, job: str) -> Iterator[tuple[Site, list[Record]]]:
    """Lock this job's interrupted runs, and give each with the stages that it finished."""
    for path in unfinished(out):
        try:
            # A journal appears only once its owner holds the lock, so this cannot get in ahead of the owner.
            journal = json.loads((path / JOURNAL).read_text(encoding="utf-8"))
            if journal["job"] != job:
                continue
            site = Site(path, job, private.lock(path))
        except (OSError, ValueError, sqlite3.Error):
            continue
        yield site, journal["stages"]
