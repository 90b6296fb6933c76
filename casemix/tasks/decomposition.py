"""Where the variance of an outcome comes from."""

from casemix.common.errors import InputError
from casemix.methods.core import Note
from casemix.methods.decomposition.analysis import analyse, prepare, unsuitable
from casemix.methods.model.extremes import capped
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import Analysed, all_patients, analysed, stored_outcome

# Up to this share of censored patients, leaving them out hardly moves the shares of variance.
FEW_LOST = 0.05


def decompose(context: Context) -> None:
    study = context.study
    options = study.decomposition
    assert options is not None
    for outcome in context.each(context.outcomes):
        patients, covariates = _with_known_outcomes(context, outcome), study.covariates_of(outcome)
        reason = unsuitable(patients.read)
        if reason:
            context.note([Note(reason)], outcome)
            continue
        try:
            prepared = prepare(
                patients.values,
                patients.keys["provider"],
                capped(patients.read, study.outcomes[outcome].cap)[0],
                covariates.numeric,
                covariates.categorical,
                options.group,
            )
        except InputError as error:
            raise InputError(f"[decomposition] of outcome {outcome!r}: {error}") from None
        table, _, notes = analyse(prepared, options, study.seed, study.estimation.confidence, context.mapper)
        context.database.append("decomposition", table, {"outcome": outcome, "model": options.model})
        context.note(notes, outcome)


def _with_known_outcomes(context: Context, name: str) -> Analysed:
    """Without the censored if they are few, or if the outcome is `alive_days`, which is a yes or a no."""
    patients = analysed(context, name)
    follow_up = patients.read.follow_up
    if follow_up is None or not (lost := follow_up.lost).any():
        return patients
    many = bool(lost.mean() > FEW_LOST)
    if many and context.study.outcomes[name].alive_days is None:
        return patients
    text = "The decomposition leaves out the patients who were lost before the horizon."
    text += " They are many, so events count for more in it than they should." if many else ""
    context.note([Note(text, int(lost.sum()), warning=many)], name)
    keys, values = (each[~lost].reset_index(drop=True) for each in (patients.keys, patients.values))
    rows = all_patients(context).set_index("row").loc[keys["row"]]
    return Analysed(keys, values, stored_outcome(context, name, rows))


STAGES = (
    Stage(
        "decomposition",
        "Decompose variance",
        decompose,
        ("decomposition", "seed"),
        lambda study: study.decomposition is not None,
    ),
)
