"""From a study file on disk to a checked `Study`."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path

from casemix.errors import InputError
from casemix.study.schema import Study


def load_study(path: Path) -> Study:
    text = _text(path)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None
    if not tables:
        raise InputError(f"{path} is empty. `casemix init` prints a study file to start from.")
    return Study.checked(tables, f"{path}: ")


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
        # PowerShell writes UTF-16 for `casemix init > study.toml`.
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read the study file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file again as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)


def _hint(text: str, message: str) -> str:
    """The offending line, and the usual cause."""
    if not (place := re.search(r"at line (\d+)", message)):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    shown = f"\n  {line[:100]}"
    if re.search(r'"[^"]*\\', line):
        return f"{shown}\nWrite a Windows path with forward slashes, or in 'single quotes'."
    if odd := re.search(r"[“”‘’]|[^\S \t]", line):
        return f"{shown}\nIt holds a {unicodedata.name(odd[0], 'control code').lower()}. Type it again."
    return shown
