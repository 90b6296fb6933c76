"""Check every input against the study, and report all that is wrong at once."""

import json
from collections.abc import Iterator, Sequence

from casemix.errors import InputError, suggest
from casemix.methods.core import Note
from casemix.methods.core.matching import code_warnings
from casemix.readers.request import find_columns
from casemix.study import Study
from casemix.study.stays import CODE_GROUPS
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.checks import checks
from casemix.tasks.intake.expectations import Check, evaluate, explain
from casemix.tasks.intake.inputs import Input, stored_input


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


STAGE = Stage("validate", "Validate", validate, ("covariates", "outcomes", "validation", "eligibility"))
