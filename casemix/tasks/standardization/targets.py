"""Set each target on each outcome's patients, and record the columns, the means and the null cases."""

from casemix.errors import InputError
from casemix.methods.core import Note
from casemix.methods.standardize import outputs
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import analyses, attempts
from casemix.tasks.stored_patients import prepared


def describe(context: Context) -> None:
    study = context.study
    tried = {outcome: attempts(context, outcome) for outcome in study.outcomes}
    for name in study.targets:
        errors = [error for each in tried.values() if isinstance(error := each[name], InputError)]
        if len(errors) == len(tried):
            raise errors[0]
    for outcome in study.outcomes:
        own = analyses(context, outcome=outcome, method=study.estimation.method, stored=())
        first = next(own)
        context.note(prepared(context, outcome).notes, outcome)
        context.store(outputs.columns(first))
        for name, error in tried[outcome].items():
            if isinstance(error, InputError):
                text = f"Outcome {outcome} has no results for target {name}. {error}"
                context.note([Note(text, warning=True)], outcome, name)
        context.store(*map(outputs.target, [first, *own]))


STAGE = Stage(
    "targets", "Set the targets", describe, ("features", "targets"), lambda study: study.has_providers
)
