"""From a study file on disk to a checked `Study`."""

import tomllib
from pathlib import Path

from casemix.errors import InputError
from casemix.study.schema import Study


def load_study(path: Path) -> Study:
    try:
        text = path.read_bytes().decode("utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read the study file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it again as UTF-8.") from None
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    if not tables:
        raise InputError(f"{path} is empty. `casemix init` prints a study file to start from.")
    return Study.checked(tables, f"{path}: ")
