"""The stages that each compute one step of every analysis, and store it."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.core import Fit, Output
from casemix.methods.standardize import outputs
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.tuning import PENALTIES, penalty_curve
from casemix.study import Study
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.biases import doubts
from casemix.tasks.standardization.analyses import analyses, each_analysis, in_parallel
from casemix.tasks.stored_patients import analysed

# A fit is about as large as its cohort's columns. Beyond this many numbers, it is refitted on each use.
MOST_REMEMBERED = 50_000_000


def tune(context: Context) -> None:
    estimation, everything = context.study.estimation, list(analyses(context, stored=()))
    context.store(*in_parallel(context, outputs.tuning, [each for each in everything if each.settings.tunes]))
    if asked := estimation.penalty_curve:
        main = [each for each in everything if each.settings.method == estimation.method]
        context.store(*in_parallel(context, partial(_curve, PENALTIES if asked is True else asked), main))


def _curve(penalties: Sequence[float], analysis: Analysis) -> Output:
    curve = penalty_curve(analysis.cohort, analysis.target, analysis.settings.resolved(), penalties)
    return Output(
        {"outcome": analysis.outcome.name, "target": analysis.target.name}, {"penalty_curve": curve}
    )


def weigh(context: Context) -> None:
    todo, progress = list(analyses(context, stored=["tuning"])), context.progress
    context.note(outputs.unused_settings(context.study.estimation))
    progress.expect(sum(len(analysis.cohort) for analysis in todo))
    # A lone analysis is solved here, where it can report each provider as it goes.
    alone = len(todo) == 1
    solved = [todo[0].weigh(progress.advance)] if alone else in_parallel(context, Analysis.weigh, todo)
    for analysis, weights in zip(todo, solved, strict=True):
        patients = analysed(context, analysis.outcome.name).keys.iloc[analysis.cohort.positions]
        how = {
            name: getattr(weights, name) for name in ("status", "reason", "smallest_tolerance", "fallback")
        }
        tables = {
            "weights": patients.assign(weight=weights.values),
            "weighting": pd.DataFrame({"provider": analysis.cohort.providers, **how}),
        }
        context.store(Output(analysis.keys, tables), outputs.balance(analysis.given(weights=weights)))
        progress.advance(0 if alone else len(analysis.cohort))


def estimate(context: Context) -> None:
    todo = list(analyses(context))
    held = np.cumsum([0, *(analysis.cohort.x.size for analysis in todo)])
    kept = {
        tuple(each.keys.values()) for each, size in zip(todo, held, strict=False) if size < MOST_REMEMBERED
    }
    for analysis, (output, fit) in zip(todo, in_parallel(context, partial(_fit, kept), todo), strict=True):
        context.store(output)
        if fit is not None:
            context.memo["steps", *analysis.keys.values()] = {"weights": analysis.weights, "fit": fit}


def _fit(kept: Collection[tuple[str, ...]], analysis: Analysis) -> tuple[Output, Fit | None]:
    return outputs.estimates(analysis), analysis.fit if tuple(analysis.keys.values()) in kept else None


def bootstrap(context: Context) -> None:
    study = context.study
    for analysis in each_analysis(context, study.estimation.method):
        draws, providers = analysis.bootstrap(study.bootstrap, context.mapper), analysis.cohort.providers
        replicate, provider = np.indices(draws.values.shape, np.int32).reshape(2, -1)
        long = {
            "replicate": replicate,
            "provider": pd.array(providers, "string[pyarrow]").take(provider),
            "estimate": draws.values.ravel(),
        }
        intervals = pd.DataFrame({"provider": providers}).join(draws.intervals)
        tables = {"bootstrap": intervals, "bootstrap_draws": pd.DataFrame(long)}
        context.store(Output(analysis.keys, tables, draws.notes))


def compare(context: Context) -> None:
    study = context.study
    for outcome in context.each(study.outcomes):
        settings: dict[str, Any] = {"inference": study.inference, "doubts": doubts(context, outcome)}
        own = list(analyses(context, outcome=outcome, method=study.estimation.method, **settings))
        context.store(*outputs.comparisons(own), outputs.model(own[0]), _dates(context, outcome))


def _dates(context: Context, outcome: str) -> Output:
    """The first and last date of the analysed rows, if the study has such a date."""
    study, found = context.study, analysed(context, outcome)
    if study.stays:
        episodes = context.database.connection.sql("SELECT row, admitted FROM episodes").df()
        dates = [episodes["admitted"][episodes["row"].isin(found.keys["row"])]]
    else:
        names = study.patients.index_date, study.patients.period_date
        dates = [found.values[name] for name in names if name in found.values]
    if not (dates := [each for each in dates if each.dtype.kind == "M" and each.notna().any()]):
        return Output({}, {})
    ends = {"first": [f"{dates[0].min():%Y-%m-%d}"], "last": [f"{dates[0].max():%Y-%m-%d}"]}
    return Output({"outcome": outcome}, {"dates": pd.DataFrame(ends)})


def _compares(study: Study) -> bool:
    return study.has_providers


def _tunes(study: Study) -> bool:
    asked = study.estimation
    return _compares(study) and bool(asked.penalty_curve or any(asked.by(m).tunes for m in asked.methods))


def _draws(study: Study) -> bool:
    return _compares(study) and study.bootstrap.replicates > 0


STAGES = (
    Stage("tuning", "Tune the weights", tune, applies=_tunes),
    Stage("weights", "Solve weights", weigh, ("estimation",), _compares),
    Stage("estimates", "Estimate", estimate, applies=_compares),
    Stage("bootstrap", "Bootstrap", bootstrap, ("bootstrap", "seed"), _draws),
    Stage("inference", "Rank and flag", compare, ("inference",), _compares),
)
