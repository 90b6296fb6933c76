"""Store the columns that the study uses, as read."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import pandas as pd

from casemix.common.errors import InputError
from casemix.readers.request import Reading
from casemix.readers.sources import Part, load, parts_of, refuse_empty
from casemix.store.failures import is_transient
from casemix.study import Study
from casemix.study.intake import ROLES
from casemix.study.periods import Span
from casemix.study.queries import PERIOD
from casemix.tasks.context import Context, Stage


def _parts(study: Study, base: Path, period: str | None) -> dict[str, list[Part]]:
    _check_period(study, period)
    parts, problems = {}, []
    for role, source in study.sources.items():
        try:
            latest = parts_of(source, role, base, period)
        except InputError as error:
            problems.append(str(error))
            continue
        parts[role] = list(
            {part.name: part for part in _earlier(study, base, period, role) + latest}.values()
        )
    if problems:
        raise InputError("\n".join(problems))
    return parts


def _earlier(study: Study, base: Path, period: str | None, role: str) -> list[Part]:
    """Those of the run's other periods. One that has no file is reported when it proves to have no rows."""
    source, calendar = study.sources[role], study.calendar
    parts = []
    if period is not None and source.period_key and role != "providers":
        for number in Span(calendar, calendar.number(period)).numbers[:-1]:
            with suppress(InputError):
                parts += parts_of(source, role, base, calendar.name(number))
    return parts


def _check_period(study: Study, period: str | None) -> None:
    keys = {role: source.period_key for role, source in study.sources.items() if source.period_key}
    if period is None:
        for role, key in keys.items():
            raise InputError(
                f"{role}.{key} holds {PERIOD}. Say which {study.calendar.length}, with --period."
            )
        return
    study.calendar.number(period)
    if not (study.period_column or study.stays or "patients" in keys or "totals" in keys):
        raise InputError(
            f"Nothing selects the patients of period {period}. Name their date column in "
            f"patients.period_date, or put {PERIOD} in patients.path or patients.query."
        )


def read(context: Context) -> None:
    study, database = context.study, context.database
    parts = _parts(study, context.base, context.period)
    context.progress.expect(sum(map(len, parts.values())))
    errors = []
    for role, source in study.sources.items():
        wanted = list(dict.fromkeys(use.column for use in study.columns(role)))
        try:
            readings = load(
                database, f"input_{role}", source, role, parts[role], wanted, advance=context.progress.advance
            )
            refuse_empty(readings)
        except InputError as error:
            # The whole stage is tried again, so the other sources can wait.
            if is_transient(error):
                raise
            errors.append(error)
        else:
            _record(context, role, readings)
    if errors:
        raise InputError("\n".join(map(str, errors))) from errors[0]


def _record(context: Context, role: str, readings: Mapping[str, Reading]) -> None:
    files = pd.DataFrame(
        [(name, r.sha256, r.rows, r.separator or "", json.dumps(r.header)) for name, r in readings.items()],
        columns=["path", "sha256", "rows", "separator", "header"],
    )
    context.database.append("input_files", files, {"role": role})
    skipped = pd.DataFrame(
        [(name, *each) for name, reading in readings.items() for each in sorted(reading.skipped.items())],
        columns=["path", "row", "reason"],
    )
    skipped = skipped.astype({"path": "string", "row": "int64", "reason": "string"})
    context.database.append("skipped_rows", skipped, {"role": role})
    context.note([note for name, reading in readings.items() for note in reading.remarks(name)])


STAGE = Stage("read", "Read files", read, (*ROLES, "totals", "periods"), reads_files=True)
