"""Which files a path means, how an archive is unpacked, and which reader each takes."""

import bz2
import glob
import gzip
import hashlib
import lzma
import os
import shutil
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.core.values import natural
from casemix.readers.delimited import read_delimited
from casemix.readers.request import Reading, Request, find_columns
from casemix.readers.statistical import STATISTICAL, read_statistical
from casemix.readers.typed import read_duckdb, read_parquet
from casemix.readers.workbooks import read_workbook
from casemix.system.private import scratch

STREAMS: dict[str, Callable[[Path], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# How a partition's folder is named where its column has no value.
NO_VALUE = ("", "__HIVE_DEFAULT_PARTITION__")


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
    ending = request.path.suffix.lower()
    if ending in STREAMS:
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
    given = request.source.member
    if given is not None:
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


@dataclass(frozen=True)
class Format:
    read: Callable[[Request], Reading]
    settings: tuple[str, ...] = ()


SETTINGS = ("member", "sheet", "table", "encoding", "separator")
TEXT = Format(read_delimited, ("encoding", "separator"))
FORMATS = {
    **dict.fromkeys((".parquet", ".pq"), Format(read_parquet)),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), Format(read_workbook, ("sheet",))),
    **dict.fromkeys(STATISTICAL, Format(read_statistical, ("encoding",))),
    **dict.fromkeys((".duckdb", ".ddb", ".db"), Format(read_duckdb, ("table",))),
}


def expand(base: Path, pattern: str) -> dict[str, Path]:
    """The files that a path, glob or folder means, by their names relative to `base`, in natural order."""
    given = Path(pattern).expanduser()
    path = base / given
    if path.exists() and not path.is_dir():
        return {pattern: path}
    found = [str(given)] if path.is_dir() else glob.glob(str(given), root_dir=base, recursive=True)  # noqa: PTH207
    # Excel leaves a lock file beside an open workbook.
    names = [Path(name).as_posix() for name in found if not Path(name).name.startswith("~$")]
    if "**" in pattern:
        names = [name for name in names if not any(map(_is_marker, set(Path(name).parts) - set(given.parts)))]
    files = [name for name in names if (base / name).is_file()]
    if not files:
        files = [inside for name in names if (base / name).is_dir() for inside in _in_folder(base, name)]
    if files:
        return {name: base / name for name in sorted(files, key=natural)}
    if names:
        raise InputError(f"The folder {pattern} holds no file of data.")
    beside = [each.name for each in path.parent.glob("*")]
    raise InputError(f"Cannot read {path}: there is no such file.{suggest(path.name, beside)}")


def _is_marker(name: str) -> bool:
    """What Spark and Hive leave among the data, such as _SUCCESS and the unfinished parts in _temporary."""
    return name.startswith(("_", ".")) and "=" not in name


def _in_folder(base: Path, name: str) -> list[str]:
    """The files of data at any depth."""
    folder = base / name
    if (
        (folder / "_delta_log").exists()
        or (folder / ".hoodie").exists()
        or any(folder.glob("metadata/*.avro"))
    ):
        raise InputError(
            f"{name} is a Delta, Hudi or Iceberg table, whose files include rows that were since replaced. "
            "Export it as plain Parquet."
        )

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read the folder {error.filename}: {error.strerror}.")

    files = []
    for parent, folders, own in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [each for each in folders if not _is_marker(each)]
        kept = [each for each in own if not (_is_marker(each) or _is_litter(each))]
        files += [Path(name, Path(parent).relative_to(folder), each).as_posix() for each in kept]
    kinds = {Path(each).suffix.lower(): each for each in files}
    if len(kinds) > 1:
        commonest = Counter(Path(each).suffix for each in files).most_common(1)[0][0]
        raise InputError(
            f"The folder {name} holds several kinds of file, such as {listing(sorted(kinds.values()), 3)}. "
            f'Say which to read, as in "{name}/**/*{commonest}".'
        )
    return files


def partition_of(name: str) -> dict[str, str | None]:
    """The columns that folders such as year=2024 stand for."""
    pairs = [folder.partition("=") for folder in Path(name).parent.parts]
    return {unquote(key): None if value in NO_VALUE else unquote(value) for key, sign, value in pairs if sign}


def _read_packed(request: Request) -> Reading:
    with unpacked(request) as inside:
        if inside.path.suffix.lower() == ".zip":
            raise request.refuse("it holds another archive. Unpack it first.")
        reading = read_file(inside)
    # The digest is that of the file which the study names.
    reading.sha256 = None
    return reading


def _format(path: Path) -> Format:
    ending, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    if ending == ".zip":
        return Format(_read_packed, SETTINGS)
    # Gzipped text is read as it is unpacked.
    if ending in STREAMS and (ending != ".gz" or inner in FORMATS):
        return Format(_read_packed, SETTINGS[1:])
    return FORMATS.get(ending, TEXT)


def read_file(request: Request) -> Reading:
    chosen = _format(request.path)
    for setting in SETTINGS:
        if getattr(request.source, setting) is not None and setting not in chosen.settings:
            raise request.refuse(f"{request.key}.{setting} does not apply to this kind of file. Remove it.")
    try:
        if not request.path.stat().st_size:
            raise request.refuse("the file is empty.")
        reading = chosen.read(request)
        if reading.sha256 is None:
            with request.path.open("rb") as file:
                reading.sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    except (EOFError, zlib.error):
        raise request.refuse("the compressed file is damaged or cut short. Copy it again.") from None
    except OSError as error:
        raise request.refuse(f"cannot be read: {error.strerror or error}.") from None
    own = find_columns(reading.header, list(request.partition))
    reading.header += [key for key in request.partition if key not in own]
    return reading
