"""Store each outcome's risk model and its fit, and band the providers by a regulator's rule if asked."""

from collections.abc import Iterator

from casemix.errors import InputError
from casemix.methods.core import Note, Output
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.event_totals import band_analysis
from casemix.methods.standardize.risk_outputs import risk_output, summarize_risk
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import analyses
from casemix.tasks.stored_patients import analysed


def _on_all_patients(context: Context) -> Iterator[Analysis]:
    for outcome in context.each(context.study.outcomes):
        method, inference = context.study.estimation.method, context.study.inference
        yield next(analyses(context, outcome=outcome, method=method, stored=(), inference=inference))


def describe(context: Context) -> None:
    for analysis in _on_all_patients(context):
        outcome, summary = analysis.outcome, summarize_risk(analysis)
        patients = analysed(context, outcome.name).keys.iloc[analysis.cohort.positions]
        patients = patients.assign(expected=summary.expected)
        if summary.held_out is not None:
            patients["held_out"] = summary.held_out
        own = Output({"outcome": outcome.name}, {"expected": patients})
        context.store(own, risk_output(analysis, summary))


def band(context: Context) -> None:
    assert context.study.ratios is not None
    for analysis in _on_all_patients(context):
        try:
            context.store(band_analysis(analysis, context.study.ratios.rule))
        except InputError as error:
            context.note([Note(str(error), warning=True)], analysis.outcome.name)


STAGES = (
    Stage("risk_model", "Check the risk model", describe, applies=lambda study: study.has_providers),
    Stage("ratios", "Apply the regulator's rule", band, ("ratios",), lambda study: study.ratios is not None),
)
