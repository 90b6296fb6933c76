"""Check every input against the study, and report all that is wrong at once."""

import json
from collections.abc import Iterator

from casemix.errors import InputError, suggest
from casemix.methods.core import Note
from casemix.methods.core.matching import code_warnings
from casemix.readers.request import find_columns
from casemix.study import Study
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.checks import checks
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.expectations import evaluate, explain
from casemix.tasks.intake.inputs import stored_input


def validate(context: Context) -> None:
    inputs = {role: stored_input(context, role) for role in context.study.sources}
    problems = []
    for role, given in inputs.items():
        results = evaluate(list(checks(context.study, role, inputs, context.period)), given)
        context.database.append("validation", results, {"role": role})
        problems += explain(given, results[results["status"] == "failed"])
        problems += _stray_settings(context.study, given)
        context.note([*given.notes, *_unused_codes(context.study, given)])
        for warning in results[results["status"] == "warning"].itertuples():
            text = f'{warning.column} in {given.name} fails the check "{warning.rule}". {warning.remedy}'
            missing = role == "patients" and warning.expectation == "ExpectColumnValuesToNotBeNull"
            context.note([Note(text, warning.unexpected if missing else None, warning=True)])
    if problems:
        raise InputError("\n".join(problems))


def _unused_codes(study: Study, given: Input) -> Iterator[Note]:
    for key, where in study.conditions(given.role):
        for name, condition in where.items():
            if (condition.lists_codes or condition.exclude) and given.spelt_out([name])[0] in given.columns:
                yield from code_warnings(given.counts(name), name, condition, key)


def _stray_settings(study: Study, given: Input) -> Iterator[str]:
    """A setting for a column that the file lacks would have no effect."""
    header = [name for text in given.files["header"] for name in json.loads(text)]
    for setting, column in study.sources[given.role].columns_set():
        if not find_columns(header, [column]):
            hint = suggest(column, header)
            yield f"{given.role}.{setting} names the column {column!r}, which {given.name} lacks.{hint}"


STAGE = Stage("validate", "Validate", validate, ("covariates", "outcomes", "validation", "eligibility"))
