"""A file inside a zip archive or a compressed stream, unpacked for as long as it is being read."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from casemix.errors import listing, suggest
from casemix.private import scratch
from casemix.readers.request import Request

STREAMS: dict[str, Callable[[Path], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


@contextmanager
def unpacked(request: Request) -> Iterator[Request]:
    """The same request for the file inside."""
    with ExitStack() as stack:
        ending, packed = _open(request, stack)
        # Only the ending is kept, so no name in the archive can point outside this private folder.
        path = Path(
            stack.enter_context(tempfile.TemporaryDirectory(dir=scratch.folder())), f"unpacked{ending}"
        )
        try:
            with path.open("wb") as file:
                shutil.copyfileobj(packed, file)
        except (zipfile.BadZipFile, lzma.LZMAError):
            raise EOFError from None
        yield replace(request, path=path, source=request.source.model_copy(update={"member": None}))


def _open(request: Request, stack: ExitStack) -> tuple[str, IO[bytes]]:
    if (ending := request.path.suffix.lower()) in STREAMS:
        return Path(request.path.stem).suffix, stack.enter_context(STREAMS[ending](request.path))
    try:
        archive = stack.enter_context(zipfile.ZipFile(request.path))
        member = _member(request, archive)
        if member.file_size > shutil.disk_usage(scratch.folder()).free:
            raise request.refuse("there is no room to unpack it. Free some space, or set TMPDIR.")
        ending = PurePosixPath(member.filename).suffix
        return ending if ending[1:].isalnum() else "", stack.enter_context(archive.open(member))
    except zipfile.BadZipFile:
        raise request.refuse(
            "cannot be opened as a zip archive. It may be cut short: copy it again."
        ) from None
    except NotImplementedError:
        raise request.refuse("this kind of zip compression cannot be read. Unpack it first.") from None
    except RuntimeError:
        raise request.refuse("the archive has a password. Unpack it first.") from None


def _member(request: Request, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = {each.filename.replace("\\", "/"): each for each in archive.infolist() if not each.is_dir()}
    names = [name for name in members if not _is_litter(name)]
    if not names:
        raise request.refuse("the archive is empty.")
    if (given := request.source.member) is not None:
        near = [n for n in names if given.casefold() in (n.casefold(), PurePosixPath(n).name.casefold())]
        if not near:
            raise request.refuse(f"no member {given!r}.{suggest(given, names)} It has {listing(names)}.")
        names = [given] if given in near else near
    if len(names) > 1:
        raise request.refuse(
            f'the archive holds {listing(names)}. Set member = "{names[0]}" in [{request.key}], '
            "or whichever is meant."
        )
    return members[names[0]]


def _is_litter(name: str) -> bool:
    """What macOS, Windows and Excel leave in a folder."""
    last = PurePosixPath(name).name
    return (
        name.startswith("__MACOSX/") or last.startswith((".", "~$")) or last in ("Thumbs.db", "desktop.ini")
    )
