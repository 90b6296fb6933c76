"""Store the columns that the study uses, as read."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import pandas as pd

from casemix.common.errors import InputError, count
from casemix.methods.core import Note
from casemix.readers.files import expand, read_file
from casemix.readers.request import VALUE, Reading, Request
from casemix.store.database import quoted
from casemix.study import Study
from casemix.study.intake import ROLES
from casemix.study.periods import Span
from casemix.tasks.context import Context, Stage

PERIOD = "{period}"


def input_paths(study: Study, base: Path, period: str | None) -> list[Path]:
    """Every file that a run of this period would read."""
    return [path for files in _files(study, base, period).values() for path in files.values()]


def _files(study: Study, base: Path, period: str | None) -> dict[str, dict[str, Path]]:
    _check_period(study, period)
    files, problems = {}, []
    for role, source in study.sources.items():
        try:
            found = expand(base, source.path.replace(PERIOD, period or ""))
        except InputError as error:
            problems.append(f"{error} It is named in {role}.path.")
            continue
        files[role] = _earlier_files(study, base, period, role) | found
    if problems:
        raise InputError("\n".join(problems))
    return files


def _earlier_files(study: Study, base: Path, period: str | None, role: str) -> dict[str, Path]:
    """Those of the run's other periods. One that has no file is reported when it proves to have no rows."""
    path, calendar = study.sources[role].path, study.calendar
    files: dict[str, Path] = {}
    if period is not None and PERIOD in path and role != "providers":
        for number in Span(calendar, calendar.number(period)).numbers[:-1]:
            with suppress(InputError):
                files |= expand(base, path.replace(PERIOD, calendar.name(number)))
    return files


def _check_period(study: Study, period: str | None) -> None:
    if period is None:
        yearly = [role for role, source in study.sources.items() if PERIOD in source.path]
        if yearly:
            raise InputError(
                f"{yearly[0]}.path holds {PERIOD}. Say which {study.calendar.length}, with --period."
            )
        return
    study.calendar.number(period)
    if not (study.period_column or study.stays or PERIOD in study.patients.path):
        raise InputError(
            f"Nothing selects the patients of period {period}. Name their date column in "
            f"patients.period_date, or put {PERIOD} in patients.path."
        )


def read(context: Context) -> None:
    files = _files(context.study, context.base, context.period)
    context.progress.expect(sum(map(len, files.values())))
    errors = []
    for role, paths in files.items():
        try:
            _record(context, role, _load(context, role, paths))
        except InputError as error:
            errors.append(error)
    if errors:
        raise InputError("\n".join(map(str, errors))) from errors[0]


def _load(context: Context, role: str, paths: Mapping[str, Path]) -> dict[str, Reading]:
    connection, source, table = context.database.connection, context.study.sources[role], f"input_{role}"
    wanted = list(dict.fromkeys(use.column for use in context.study.columns(role)))
    connection.execute(f"CREATE TABLE {table} ({', '.join(f'{quoted(VALUE + c)} VARCHAR' for c in wanted)})")
    readings: dict[str, Reading] = {}
    for name, path in paths.items():
        reading = read_file(Request(path, name, role, source, wanted, connection, table))
        for other, earlier in readings.items():
            if reading.rows and earlier.sha256 == reading.sha256:
                raise InputError(f"{name} is a copy of {other}. Remove one, or narrow {role}.path.")
        readings[name] = reading
        context.progress.advance()
    if not any(reading.rows for reading in readings.values()):
        raise InputError(f"{', '.join(paths)} is empty: it has no rows of data.")
    return readings


def _record(context: Context, role: str, readings: Mapping[str, Reading]) -> None:
    for name, reading in readings.items():
        entry = {"path": name, "sha256": reading.sha256, "rows": reading.rows}
        entry |= {"separator": reading.separator or "", "header": json.dumps(reading.header)}
        context.database.append("input_files", pd.DataFrame([entry]), {"role": role})
        skipped = pd.DataFrame(sorted(reading.skipped.items()), columns=["row", "reason"])
        skipped = skipped.astype({"row": "int64", "reason": "string"})
        context.database.append("skipped_rows", skipped, {"role": role, "path": name})
        context.note(reading.notes)
        for reason, words in {"above the header": "above the header", "blank": "with nothing in"}.items():
            rows = int((skipped["reason"] == reason).sum())
            if rows:
                context.note([Note(f"In {name}, reading passed over {count(rows, 'row')} {words}.")])
        if not reading.rows:
            context.note([Note(f"{name} has no rows of data.", warning=True)])


STAGE = Stage("read", "Read files", read, (*ROLES, "totals", "periods"), reads_files=True)
