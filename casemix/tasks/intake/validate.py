"""Check every input against the study, and report all that is wrong at once."""

from casemix.errors import InputError
from casemix.methods.core import Note
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.checks import checks
from casemix.tasks.intake.expectations import evaluate, explain
from casemix.tasks.intake.inputs import stored_input


def validate(context: Context) -> None:
    inputs = {role: stored_input(context, role) for role in context.study.sources}
    problems = []
    for role, given in inputs.items():
        results = evaluate(list(checks(context.study, role, inputs)), given)
        context.database.append("validation", results, {"role": role})
        problems += explain(given, results[results["status"] == "failed"])
        context.note(given.notes)
        for warning in results[results["status"] == "warning"].itertuples():
            text = f'{warning.column} in {given.name} fails the check "{warning.rule}". {warning.remedy}'
            missing = role == "patients" and warning.expectation == "ExpectColumnValuesToNotBeNull"
            context.note([Note(text, warning.unexpected if missing else None, warning=True)])
    if problems:
        raise InputError("\n".join(problems))


STAGE = Stage("validate", "Validate", validate, ("covariates", "outcomes", "validation", "eligibility"))
