"""Which files a path means, and which reader each takes."""

import glob
import hashlib
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from casemix.errors import InputError, suggest
from casemix.methods.core.values import natural
from casemix.readers.archives import STREAMS, unpacked
from casemix.readers.delimited import read_delimited
from casemix.readers.request import Reading, Request
from casemix.readers.typed import STATISTICAL, read_duckdb, read_parquet, read_statistical
from casemix.readers.workbooks import read_workbook
from casemix.store.database import Database
from casemix.study.sources import Source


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
    """The files that a path or glob means, by their names relative to `base`, in natural order."""
    path = base / Path(pattern).expanduser()
    if path.is_dir():
        raise InputError(f"{pattern} is a folder. Name a file, or several with a * in the name.")
    if path.exists():
        return {pattern: path}
    found = glob.glob(str(Path(pattern).expanduser()), root_dir=base)  # noqa: PTH207 (may be absolute)
    # Excel leaves a lock file beside an open workbook.
    names = [Path(name).as_posix() for name in found if not Path(name).name.startswith("~$")]
    if files := {name: base / name for name in sorted(names, key=natural) if (base / name).is_file()}:
        return files
    beside = [each.name for each in path.parent.glob("*")]
    raise InputError(f"Cannot read {path}: there is no such file.{suggest(path.name, beside)}")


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


class _Found(Exception):
    """Carries a header out of a reader, before any row is read."""


class _HeaderRequest(Request):
    def places(self, header: Sequence[str]) -> dict[str, int]:
        raise _Found(list(header))


def read_header(path: Path, source: Source) -> list[str]:
    with Database.create(None) as database:
        try:
            return read_file(
                _HeaderRequest(path, str(path), "patients", source, ["*"], database.connection, "")
            ).header
        except _Found as found:
            return found.args[0]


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
    return reading
