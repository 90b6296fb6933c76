"""The stages from a cohort to each provider's result. Each computes one step of every analysis."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.compare.composite import Component, composite_output
from casemix.methods.core import Fit, Note, Output
from casemix.methods.core.targets import SYSTEM
from casemix.methods.standardize import outputs
from casemix.methods.standardize.analysis import Analysis, AnalysisKey
from casemix.methods.standardize.event_totals import band_analysis
from casemix.methods.standardize.risk_outputs import risk_output, summarize_risk
from casemix.methods.standardize.survival import survival_outputs
from casemix.methods.standardize.tuning import PENALTIES, penalty_curve
from casemix.store.runs import MANIFEST, RunFolder, find_run
from casemix.store.sealing import verify
from casemix.study import Study
from casemix.tasks.analyses import (
    analyses,
    attempts,
    collection,
    each_analysis,
    estimates_rest_on_the_model,
    in_parallel,
    judged,
)
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import analysed, prepared


def read_earlier(context: Context) -> None:
    for name, target in context.study.targets.items():
        if target.run is not None:
            try:
                means = _means(_find(context, target.run), target.run_target or SYSTEM)
            except InputError as error:
                raise InputError(f"targets.{name}: {error}") from None
            context.database.append("earlier_targets", means, {"target": name})


def _find(context: Context, given: str) -> RunFolder:
    """A run's folder, relative to the study file, or else the start of its id."""
    folder = context.base / Path(given).expanduser()
    if (folder / MANIFEST).is_file():
        return RunFolder(folder)
    if len(Path(given).parts) > 1 or context.out is None:
        raise InputError(
            f"{folder} is not a run's folder. Give the path of one, such as out/runs/RUN_ID, or a run's id "
            "together with the --out that holds it."
        )
    return find_run(context.out, given)


def _means(run: RunFolder, target: str) -> pd.DataFrame:
    if verify(run):
        raise InputError(f"run {run.id} has changed since it was sealed. `casemix verify` says where.")
    with run.open() as database:
        if database.read("estimates").empty:
            raise InputError(f"run {run.id} compared no providers, so it has no target. Name another run.")
        stored, known = database.read("targets"), list(database.read("estimates")["target"].unique())
    if target not in known:
        raise InputError(
            f"run {run.id} has no target {target!r}.{suggest(target, known)} It has {listing(known)}."
        )
    means = stored.loc[stored["target"] == target, ["outcome", "column", "mean"]]
    return means.assign(run=pd.Series(run.manifest["run_id"], means.index, "string"))


READ_TARGETS = Stage(
    "earlier_targets",
    "Read earlier targets",
    read_earlier,
    applies=lambda study: study.has_providers and any(target.run for target in study.targets.values()),
    reads_files=True,
)


def set_targets(context: Context) -> None:
    study = context.study
    tried = {outcome: attempts(context, outcome) for outcome in context.outcomes}
    for name in study.targets:
        errors = [error for each in tried.values() if isinstance(error := each.get(name), InputError)]
        if len(errors) == len(tried):
            raise errors[0]
    for outcome in tried:
        own = analyses(context, outcome=outcome, method=study.estimation.method, stored=())
        first = next(own)
        context.note(prepared(context, outcome).notes, outcome)
        context.store(outputs.columns(first))
        for name, error in tried[outcome].items():
            if isinstance(error, InputError):
                text = f"Outcome {outcome} has no results for target {name}. {error}"
                context.note([Note(text, warning=True)], outcome, name)
        context.store(*map(outputs.target, [first, *own]))


SET_TARGETS = Stage(
    "targets",
    "Set the targets",
    set_targets,
    ("features", "targets", "estimation"),
    lambda study: study.has_providers,
    more_settings=lambda study: ("inference",) if estimates_rest_on_the_model(study) else (),
)


# A fit is about as large as its cohort's columns. Beyond this many numbers, it is refitted on each use.
MOST_REMEMBERED = 50_000_000


def tune(context: Context) -> None:
    estimation, everything = context.study.estimation, list(analyses(context, stored=()))
    context.store(*in_parallel(context, outputs.tuning, [each for each in everything if each.settings.tunes]))
    asked = estimation.penalty_curve
    if asked:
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
    kept = {each.key for each, size in zip(todo, held, strict=False) if size < MOST_REMEMBERED}
    for analysis, (output, fit) in zip(todo, in_parallel(context, partial(_fit, kept), todo), strict=True):
        context.store(output)
        if fit is not None:
            collection(context, analysis.outcome.name).keep(analysis.key, weights=analysis.weights, fit=fit)


def _fit(kept: Collection[AnalysisKey], analysis: Analysis) -> tuple[Output, Fit | None]:
    return outputs.estimates(analysis), analysis.fit if analysis.key in kept else None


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
    study, components = context.study, {}
    better = {name: outcome.better for name, outcome in study.outcomes.items()}
    combined = study.composite.chosen(better) if study.composite else []
    for outcome in context.each(context.outcomes):
        found, notes = judged(context, outcome, ("tuning", "weights"))
        own = list(found)
        context.note(notes, outcome)
        context.store(*outputs.comparisons(own), outputs.model(own[0]), _dates(context, outcome))
        if outcome in combined:
            rows = analysed(context, outcome).keys["row"].iloc[own[0].cohort.positions]
            components[outcome] = Component.of(own[0].best, own[0].tests, rows)
    if combined:
        _combine(context, components, [name for name in combined if name not in components])


def _combine(context: Context, components: dict[str, Component], unanalysed: list[str]) -> None:
    study = context.study
    assert study.composite is not None
    if unanalysed:
        context.note(
            [
                Note(
                    f"The composite leaves out {listing(unanalysed)}, which could not be analysed.",
                    warning=True,
                )
            ]
        )
    try:
        context.store(composite_output(components, study.composite, study.estimation.confidence, study.seed))
    except InputError as error:
        context.note([Note(str(error), warning=True)])


def _dates(context: Context, outcome: str) -> Output:
    """The first and last date of the analysed rows, if the study has such a date."""
    study, found = context.study, analysed(context, outcome)
    if study.stays:
        episodes = context.database.connection.sql("SELECT row, admitted FROM episodes").df()
        dates = [episodes["admitted"][episodes["row"].isin(found.keys["row"])]]
    else:
        names = study.patients.index_date, study.patients.period_date
        dates = [found.values[name] for name in names if name in found.values]
    dates = [each for each in dates if each.dtype.kind == "M" and each.notna().any()]
    if not dates:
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


def draw_curves(context: Context) -> None:
    study = context.study
    for name in context.each([name for name in context.outcomes if study.outcomes[name].is_timed]):
        own = analyses(context, outcome=name, method=study.estimation.method, inference=study.inference)
        context.store(*survival_outputs(list(own)))


def _has_times(study: Study) -> bool:
    return study.has_providers and any(outcome.is_timed for outcome in study.outcomes.values())


def _on_all_patients(context: Context) -> Iterator[Analysis]:
    for outcome in context.each(context.outcomes):
        method, inference = context.study.estimation.method, context.study.inference
        yield next(analyses(context, outcome=outcome, method=method, stored=(), inference=inference))


def check_risk_model(context: Context) -> None:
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
    READ_TARGETS,
    SET_TARGETS,
    Stage("tuning", "Tune the weights", tune, applies=_tunes),
    Stage("weights", "Solve weights", weigh, applies=_compares),
    Stage("estimates", "Estimate", estimate, applies=_compares),
    Stage("bootstrap", "Bootstrap", bootstrap, ("bootstrap", "seed"), _draws),
    Stage("inference", "Rank and flag", compare, ("inference", "composite"), _compares),
    Stage("survival", "Draw survival curves", draw_curves, applies=_has_times),
    Stage("risk_model", "Check the risk model", check_risk_model, applies=lambda study: study.has_providers),
    Stage("ratios", "Apply the regulator's rule", band, ("ratios",), lambda study: study.ratios is not None),
)
