"""Check every input, and the covariates that the study works out, and report all that is wrong."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.core import Note
from casemix.methods.core.matching import code_warnings
from casemix.methods.core.slips import OLDEST_YEARS
from casemix.methods.core.values import label
from casemix.readers.cells import TEXT
from casemix.readers.request import find_columns
from casemix.study import Study
from casemix.study.intake import AGE
from casemix.study.stays import CODE_GROUPS
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.checks import checks, patient_checks
from casemix.tasks.intake.columns import Input, InputColumn
from casemix.tasks.intake.expectations import Check, evaluate, explain
from casemix.tasks.intake.inputs import stored_input


def validate(context: Context) -> None:
    study, problems = context.study, []
    inputs = {role: stored_input(context, role) for role in study.sources}
    for role, given in inputs.items():
        context.note([*given.notes, *_unused_codes(study, given)])
        problems += apply_checks(context, given, list(checks(study, role, inputs, context.period)))
        problems += _stray_settings(study, given)
    if problems:
        raise InputError("\n".join(problems))


def apply_checks(context: Context, given: Input, wanted: Sequence[Check]) -> list[str]:
    """Store the results and the warnings, and give a line for each failure."""
    if not wanted:
        return []
    results = evaluate(wanted, given)
    context.database.append("validation", results, {"role": given.role})
    for warning in results[results["status"] == "warning"].itertuples():
        text = f'{warning.column} in {given.name} fails the check "{warning.rule}". {warning.remedy}'
        missing = given.role == "patients" and warning.expectation == "ExpectColumnValuesToNotBeNull"
        context.note([Note(text, warning.unexpected if missing else None, warning=True)])
    return explain(given, results[results["status"] == "failed"])


def _unused_codes(study: Study, given: Input) -> Iterator[Note]:
    for key, where in study.conditions(given.role):
        for name, condition in where.items():
            group = study.stays if name in CODE_GROUPS and key != "eligibility.where" else None
            columns = given.spelt_out([name])
            if group and given.role == "stays":
                columns = group.columns_of(name, given.spelt_out)
            if (condition.lists_codes or condition.exclude) and set(columns) <= given.columns.keys():
                codes = "code" in given.columns[columns[0]].kinds
                yield from code_warnings(given.counts(*columns), name, condition, key, codes)


def _stray_settings(study: Study, given: Input) -> Iterator[str]:
    """A setting for a column that the file lacks would have no effect."""
    header = [name for text in given.files["header"] for name in json.loads(text)]
    for setting, column in study.sources[given.role].columns_set():
        if not find_columns(header, [column]):
            hint = suggest(column, header)
            yield f"{given.role}.{setting} names the column {column!r}, which {given.name} lacks.{hint}"


STAGE = Stage(
    "validate",
    "Validate",
    validate,
    ("covariates", "outcomes", "validation", "eligibility", "comorbidity", "small_providers"),
)


def completed_years(born: np.ndarray, on: np.ndarray) -> np.ndarray:
    """NaN where either date is missing. Someone born on 29 February turns a year older on 1 March."""

    def as_number(dates: np.ndarray) -> np.ndarray:
        codes, days = pd.factorize(dates)
        days = pd.DatetimeIndex(days)
        return np.append(days.year * 10_000.0 + days.month * 100 + days.day, np.nan)[codes]

    years = np.floor((as_number(on) - as_number(born)) / 10_000)
    # Such a date of birth is a placeholder, of which the check of dates has warned.
    return np.where(years >= OLDEST_YEARS, np.nan, years)


def with_derived(context: Context, given: Input, derived: Mapping[str, np.ndarray]) -> Input:
    """The input with those of the derived columns that the study uses, which are checked like any other."""
    study, kinds = context.study, dict[str, set[str]]()
    for use in (use for use in study.patient_uses if study.derives(use.column)):
        if use.column not in derived:
            hint = suggest(use.column, derived) or f" There are {listing(list(derived), 60)}."
            raise InputError(f"{use.key} names {use.column!r}, which [comorbidity] does not give.{hint}")
        kinds.setdefault(use.column, set()).add(use.kind)
    if study.patients.birth_date and AGE not in kinds:
        context.note([_unused("patients.birth_date", AGE)])
    if study.comorbidity and not kinds.keys() - {AGE}:
        context.note([_unused("[comorbidity]", study.comorbidity.index[0])])
    columns = {name: _column(name, derived[name], each) for name, each in kinds.items()}
    given = replace(given, columns=given.columns | columns)
    limited = {
        name: c for name, c in columns.items() if name in study.validation.ranges | study.validation.levels
    }
    if limited and (problems := apply_checks(context, given, list(patient_checks(study, limited)))):
        raise InputError("\n".join(problems))
    for name, condition in study.eligibility.where.items():
        if name in columns and (condition.lists_codes or condition.exclude):
            context.note(code_warnings(given.counts(name), name, condition, "eligibility.where"))
    return given


def _unused(source: str, name: str) -> Note:
    text = f"{source} gives the covariate {name}, but results are not adjusted for it."
    return Note(f"{text} List it in covariates.numeric.", warning=True)


def _column(name: str, values: np.ndarray, kinds: set[str]) -> InputColumn:
    places, distinct = pd.factorize(values, use_na_sentinel=False)
    text = pd.Series([None if np.isnan(each) else label(each) for each in distinct], dtype=TEXT, name=name)
    nothing = pd.Series(False, text.index)
    return InputColumn(text, text, nothing, nothing, None, np.bincount(places), kinds).take(places)
