"""Write a file so that it takes its name only once it is whole."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from casemix.common.errors import InputError
from casemix.system import windows
from casemix.system.private import draft_folder

PAUSES = (0.05, 0.2, 0.5, 1, 2)


def patiently(rename: Callable[[], object]) -> None:
    """Windows will not rename what another program has open, as a virus scanner does with each new file."""
    for pause in PAUSES if windows.ACTIVE else ():
        with suppress(PermissionError):
            rename()
            return
        time.sleep(pause)
    rename()


def keep_private(path: Path) -> None:
    # Some network shares have no modes. The making of the folder has warned of that.
    with suppress(OSError):
        path.chmod(0o600)


@contextmanager
def _explained(to: Path) -> Iterator[None]:
    try:
        to.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        hint = ""
        if windows.ACTIVE and isinstance(error, PermissionError) and os.path.lexists(to):
            hint = " Close any program that has it open, and check that it is not marked read-only."
        elif windows.excess_length(to.with_name(".writing-01234567") / to.name):
            hint = " The path may be too long for Windows. Choose a shorter one."
        raise InputError(f"Cannot write {to}: {error.strerror or error}.{hint}") from None


@contextmanager
def writing(to: Path, private: bool) -> Iterator[Path]:
    """Gives the path to write to. Only its owner can read a `private` file."""
    with _explained(to), draft_folder(to, private) as folder:
        path = folder / to.name
        yield path
        if private:
            keep_private(path)
        patiently(lambda: path.replace(to))


def write_once(to: Path, content: bytes) -> bytes:
    """Make a private file unless it exists, and give what it holds. Of two commands at once, one writes."""
    with _explained(to), suppress(FileExistsError):
        if not to.exists():
            _create(to, content)
    try:
        for pause in PAUSES:
            found = to.read_bytes()
            if found:
                break
            # Another command has made the file, and is about to fill it.
            time.sleep(pause)
    except OSError as error:
        raise InputError(f"Cannot read {to}: {error.strerror}.") from None
    return found


def _create(to: Path, content: bytes) -> None:
    """Without hard links, which many network shares lack."""
    if windows.ACTIVE:
        # Here the folder gives the privacy, and a rename never replaces a file.
        with draft_folder(to, private=True) as folder:
            path = folder / to.name
            path.write_bytes(content)
            patiently(lambda: path.rename(to))
        return
    descriptor = os.open(to, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)
    except BaseException:
        to.unlink()
        raise
