"""Where the variance of an outcome comes from."""

from casemix.errors import InputError
from casemix.methods.core import Note
from casemix.methods.decomposition.analysis import analyse, prepare, unsuitable
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import analysed


def decompose(context: Context) -> None:
    study = context.study
    options, covariates = study.decomposition, study.covariates
    assert options is not None
    for outcome in context.each(study.outcomes):
        patients = analysed(context, outcome)
        if reason := unsuitable(patients.outcome):
            context.note([Note(reason)], outcome)
            continue
        try:
            prepared = prepare(
                patients.values,
                patients.keys["provider"],
                patients.outcome,
                covariates.numeric,
                covariates.categorical,
                options.group,
            )
        except InputError as error:
            raise InputError(f"[decomposition] of outcome {outcome!r}: {error}") from None
        table, _, notes = analyse(prepared, options, study.seed, study.estimation.confidence, context.mapper)
        context.database.append("decomposition", table, {"outcome": outcome, "model": options.model})
        context.note(notes, outcome)


STAGES = (
    Stage(
        "decomposition",
        "Decompose variance",
        decompose,
        ("decomposition", "seed"),
        lambda study: study.decomposition is not None,
    ),
)
