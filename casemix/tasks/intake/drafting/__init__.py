"""A first study file, drafted from the data."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from casemix.common.errors import InputError
from casemix.readers.request import find_columns
from casemix.study.sources import PLACES, Source
from casemix.tasks.intake.drafting.extract import draft_extract, survey
from casemix.tasks.intake.drafting.one_file import draft_one_file

SQLITE = b"SQLite format 3"


def draft_study(
    data: Path | str | None, provider: str | None, outcome: str | None, settings: Mapping[str, str]
) -> str:
    """`data` is a path or a database's address. `settings` holds any that reading needs, such as a sheet."""
    given = {**_place(data), **settings}
    whole_database = "path" not in given and not given.keys() & {"table", "query"}
    if not given.keys() & set(PLACES):
        raise InputError("Name the data: a file, a folder or a database, or give --database-env.")
    # With no table named, the survey puts each in turn in the place of this one.
    source = Source.checked({**given, "table": "?"} if whole_database else given)
    try:
        if whole_database:
            raise InputError("No table looks like hospital stays or claims. Name one with --table.")
        if provider and outcome:
            return draft_one_file(source, provider, outcome)
        problem = InputError(
            f"{source.name_in('patients')} does not look like hospital stays or claims. If it has a row for "
            "each patient, name two of its columns with --provider and --outcome."
        )
    except InputError as error:
        problem = error
    files = survey(source, whole_database)
    # In a claims extract the outcome has yet to be worked out, or the provider is in another file.
    named = [name for name in (provider, outcome) if name]
    complete = len(named) == 2 and any(len(find_columns(f.layout.header, named)) == 2 for f in files.values())
    lines = files.get("stays") or files.get("claims")
    if complete or lines is None or not (lines.given or not provider or provider in lines.layout.header):
        raise problem
    return draft_extract(files, provider, outcome)


def _place(data: Path | str | None) -> dict[str, str]:
    if data is None:
        return {}
    if (
        isinstance(data, str)
        and not os.path.lexists(data)
        and re.search(r"://|^(?i:dsn|driver|host)=|;\w+=", data)
    ):
        return {"database": data}
    # A relative path still holds when the folder is moved, or mounted in a container.
    path = Path(data).relative_to(Path.cwd()) if Path(data).is_relative_to(Path.cwd()) else Path(data)
    with suppress(OSError), path.open("rb") as file:
        if file.read(len(SQLITE)) == SQLITE:
            return {"database": path.as_posix()}
    return {"path": path.as_posix()}
