"""Look for what could make equal providers look different, before any of them is compared."""

from casemix.methods.biases.covariates import suspect_table
from casemix.methods.biases.missing_outcomes import completeness, completeness_notes
from casemix.methods.core import Output
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.biases.candidates import Candidates
from casemix.tasks.intake.biases.idle_settings import idle_settings
from casemix.tasks.intake.biases.selection import check_exclusions
from casemix.tasks.intake.biases.visit_timing import check_timing


def look_for_biases(context: Context) -> None:
    context.note(idle_settings(context.study))
    for name in context.each(context.study.outcomes):
        everyone = Candidates.of(context, name)
        # A reader may see only the first few warnings, so those about flags lead.
        context.store(*check_timing(context, everyone))
        if context.study.has_providers:
            context.store(_check_completeness(context, everyone))
        context.store(check_exclusions(context, everyone), _check_covariates(context, everyone))


def _check_completeness(context: Context, everyone: Candidates) -> Output:
    due, outcome = everyone.due, everyone.outcome
    covariates = everyone.values.loc[due, list(context.study.covariates.names)]
    table = completeness(everyone.provider[due], outcome.y[due], covariates)
    notes = list(completeness_notes(table, outcome.name, outcome.family))
    return Output({"outcome": outcome.name}, {"completeness": table}, notes)


def _check_covariates(context: Context, everyone: Candidates) -> Output:
    kept, covariates = everyone.analysed, context.study.covariates
    provider = everyone.provider[kept] if context.study.has_providers else None
    return suspect_table(
        everyone.values[kept],
        provider,
        everyone.outcome.take(kept),
        covariates.numeric,
        covariates.categorical,
    )


STAGE = Stage("biases", "Look for biases", look_for_biases)
