"""Folders that only their owner can read, and that do not outlast the process that needs them."""

import atexit
import os
import secrets
import shutil
import sqlite3
import stat
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from casemix.common.errors import InputError
from casemix.system import windows

SCRATCH, DRAFT = "casemix-scratch-", ".writing-"
# In a scratch folder: the drafts that its process has begun in other folders, a path to a line.
DRAFTS = "drafts.txt"


def make_private(folder: Path) -> bool:
    """Make a new folder. False means that its file system would not keep others out."""
    folder.mkdir(mode=0o700)
    if windows.ACTIVE:
        return windows.honours_mode() or windows.restrict(folder)
    return not folder.stat().st_mode & 0o077


def warn_if_shared(is_private: bool, where: Path) -> None:
    if not is_private:
        text = f"The file system of {where} does not keep files private. Check who can read that folder."
        warnings.warn(text, stacklevel=1)


def lock(folder: Path) -> sqlite3.Connection:
    """SQLite's lock holds between threads and processes on every platform, and ends when its process does."""
    held = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None, check_same_thread=False)
    try:
        held.execute("PRAGMA journal_mode = OFF")
        held.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        held.close()
        raise
    return held


def remove(folder: Path) -> None:
    """As much of a folder as can be removed."""
    shutil.rmtree(folder, ignore_errors=True)
    if windows.ACTIVE:
        # It will not delete a file that is marked read-only.
        with suppress(OSError):
            for path in folder.rglob("*"):
                path.chmod(stat.S_IRWXU)
        shutil.rmtree(folder, ignore_errors=True)


def remove_scratch(folder: Path) -> None:
    with suppress(OSError):
        for draft in map(Path, (folder / DRAFTS).read_text("utf-8", "surrogateescape").splitlines()):
            if draft.name.startswith(DRAFT):
                remove(draft)
    remove(folder)


def sweep(parent: Path) -> int:
    """Remove this user's scratch folders whose process has died, and say how many there were."""
    removed = 0
    for folder in parent.glob(f"{SCRATCH}*"):
        with suppress(OSError, sqlite3.Error):
            found = folder.lstat()
            own = stat.S_ISDIR(found.st_mode) and (not hasattr(os, "getuid") or found.st_uid == os.getuid())
            # The list appears only once its owner holds the lock, so this cannot get in ahead of the owner.
            if own and (folder / DRAFTS).exists():
                lock(folder).close()
                remove_scratch(folder)
                removed += 1
    return removed


class _Scratch:
    """The one temporary folder of this process."""

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._folder: Path | None = None
        self._held: sqlite3.Connection | None = None
        self.swept = 0

    def folder(self) -> Path:
        with self._guard:
            if self._folder is None or not self._folder.is_dir():
                self._folder = self._make()
            return self._folder

    def _make(self) -> Path:
        try:
            parent = Path(tempfile.gettempdir()).absolute()
            self.swept += sweep(parent)
            folder = parent / f"{SCRATCH}{secrets.token_hex(6)}"
            warn_if_shared(make_private(folder), parent)
        except OSError as error:
            raise InputError(
                f"Cannot make a temporary folder: {error.strerror}. Set TMPDIR to one that you can write to."
            ) from None
        # Where there are no locks, others cannot tell that the folder is in use, and so never sweep it.
        with suppress(OSError, sqlite3.Error):
            self._held = lock(folder)
            (folder / DRAFTS).touch()
        return folder

    def close(self) -> None:
        if self._held:
            self._held.close()
        if self._folder:
            remove_scratch(self._folder)
        self._folder = self._held = None


scratch = _Scratch()
atexit.register(scratch.close)


@contextmanager
def draft_folder(beside: Path, private: bool) -> Iterator[Path]:
    """A folder on the same disk as a file that is to be written. After a crash it goes with the scratch."""
    folder = beside.absolute().with_name(f"{DRAFT}{secrets.token_hex(4)}")
    with suppress(InputError, OSError):
        listed = os.open(scratch.folder() / DRAFTS, os.O_WRONLY | os.O_APPEND)
        with os.fdopen(listed, "a", encoding="utf-8", errors="surrogateescape") as drafts:
            drafts.write(f"{folder}\n")
    if private:
        warn_if_shared(make_private(folder), beside.parent)
    else:
        # On Windows a file keeps the access of the folder in which it was made.
        folder.mkdir()
    try:
        yield folder
    finally:
        remove(folder)
