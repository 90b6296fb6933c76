"""A first study file, drafted from the data."""

from collections.abc import Mapping
from pathlib import Path

from casemix.common.errors import InputError
from casemix.readers.request import find_columns
from casemix.study.sources import Source
from casemix.tasks.intake.drafting.extract import draft_extract, survey
from casemix.tasks.intake.drafting.one_file import draft_one_file


def draft_study(path: Path, provider: str | None, outcome: str | None, settings: Mapping[str, str]) -> str:
    """`settings` holds any without which the file cannot be read, such as its sheet."""
    source = Source.checked({"path": path.absolute().as_posix(), **settings})
    try:
        if provider and outcome:
            return draft_one_file(source, provider, outcome, settings)
        problem = InputError(
            f"{path} does not look like hospital stays or claims. If it has a row for each patient, "
            "name two of its columns with --provider and --outcome."
        )
    except InputError as error:
        problem = error
    files = survey(source)
    # In a claims extract the outcome has yet to be worked out, or the provider is in another file.
    named = [name for name in (provider, outcome) if name]
    complete = len(named) == 2 and any(len(find_columns(f.layout.header, named)) == 2 for f in files.values())
    lines = files.get("stays") or files.get("claims")
    if complete or lines is None or not (lines.given or not provider or provider in lines.layout.header):
        raise problem
    return draft_extract(files, provider, outcome)
