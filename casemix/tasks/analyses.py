"""An `Analysis` for every outcome, target and method of a study, with the steps that the run has stored."""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from casemix.common.errors import InputError
from casemix.methods.core import Cohort, Note, Weights, targets
from casemix.methods.core.matching import matches, unmatched_codes
from casemix.methods.core.targets import of_earlier
from casemix.methods.standardize.analyses import Analyses
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimators import ESTIMATORS
from casemix.study import Study
from casemix.tasks.ascertainment import with_ascertainment
from casemix.tasks.context import Context
from casemix.tasks.intake.biases import bias_checks
from casemix.tasks.stored_patients import (
    all_patients,
    analysed,
    prepared,
    specification,
    stored_outcome,
    stored_periods,
    with_groups,
)

# Each mapped task has a fixed cost, so cheap analyses share a few.
FEW_BATCHES = 4
PATIENTS_A_BATCH = 200_000


def analyses(
    context: Context,
    *,
    outcome: str | None = None,
    method: str | None = None,
    stored: Collection[str] = ("tuning", "weights"),
    kinds: bool = True,
    **settings: Any,
) -> Iterator[Analysis]:
    """Those of one outcome or method, or of all. `stored` names the steps that earlier stages have stored.

    A stage passes its own `settings`, so that a change to them does not stop earlier stages being reused.
    The targets that `each` makes are many, so they have only the main method, and only with `kinds`.
    """
    if estimates_rest_on_the_model(context.study):
        settings["inference"] = context.study.inference
    for name in [outcome] if outcome else context.outcomes:
        held, estimation = collection(context, name), context.study.estimation_of(name)
        for key in held.keys(name, [method] if method else estimation.methods):
            analysis = held.at(key, estimation, **settings)
            if analysis.target.each and not (kinds and key.method == estimation.method):
                continue
            if "tuning" in stored and analysis.settings.tunes:
                analysis.given(tuning=context.database.read("tuning", **analysis.keys))
            if "weights" in stored:
                steps = held.kept(key) or {"weights": _stored_weights(context, analysis)}
                analysis.given(**steps)
            yield analysis


def estimates_rest_on_the_model(study: Study) -> bool:
    """If so, they depend on its shape, which is set in [inference]."""
    return any(ESTIMATORS[method].on_the_model for method in study.estimation.methods)


def collection(context: Context, outcome: str) -> Analyses:
    """The run's analyses, with this outcome's among them."""
    held = context.memo.setdefault("analyses", Analyses(context.study.seed))
    if not held.keys(outcome, context.study.estimation.methods):
        usable = [each for each in attempts(context, outcome).values() if isinstance(each, targets.Target)]
        window = [each for each in stored_periods(context) if each.in_window]
        small = context.study.small_providers_of(outcome)
        least = small.min_patients // max(len(window), 1) if small.action == "exclude" else 0
        held.add(prepared(context, outcome), usable, window, least, context.study.outcomes[outcome].standard)
    return held


def judged(context: Context, outcome: str, stored: Collection[str]) -> tuple[Iterator[Analysis], list[Note]]:
    """The main method's analyses with all that verdicts and best estimates need, and notes on the periods."""
    study, held, notes = context.study, collection(context, outcome), []
    cohort = context.database.read("period_cohort", outcome=outcome)
    for period in stored_periods(context) if len(cohort) else ():
        keys = cohort[cohort["time"] == period.time].reset_index(drop=True)
        if len(keys) and (study.calendar.window > 1 or not period.in_window):
            patients = all_patients(context).set_index("row").loc[keys["row"]].reset_index(drop=True)
            values, read = with_groups(context, patients, outcome), stored_outcome(context, outcome, patients)
            asked = specification(study, outcome)
            notes += held.add_period(period, values.set_axis(keys["row"]), keys["provider"], read, asked)
    checks = with_ascertainment(context, outcome, bias_checks(context, outcome))
    settings: dict[str, Any] = {"inference": study.inference, "bias_checks": checks}
    method = study.estimation.method
    return analyses(context, outcome=outcome, method=method, stored=stored, history=True, **settings), notes


def each_analysis(context: Context, method: str | None) -> Iterator[Analysis]:
    """One method's analyses, one at a time, with the progress bar following them."""
    total = sum(1 for _ in analyses(context, method=method, stored=(), kinds=False))
    return context.each(analyses(context, method=method, kinds=False), total)


def in_parallel(context: Context, work: Callable[[Analysis], Any], todo: Sequence[Analysis]) -> list[Any]:
    """Run a function on each analysis, in batches that may go to other threads or machines."""
    if len(todo) < 2:
        return [work(analysis) for analysis in todo]
    wanted = max(FEW_BATCHES, sum(len(analysis.cohort.x) for analysis in todo) // PATIENTS_A_BATCH)
    size = -(-len(todo) // wanted)
    batches = context.mapper(
        _batch, work, [todo[first : first + size] for first in range(0, len(todo), size)]
    )
    return [result for batch in batches for result in batch]


def _batch(work: Callable[[Analysis], Any], todo: Sequence[Analysis]) -> list[Any]:
    # On copies, so that each one's steps are freed as soon as it is done.
    return [work(copy.copy(analysis)) for analysis in todo]


def attempts(context: Context, outcome: str) -> dict[str, targets.Target | InputError]:
    """Each of the study's targets on this outcome's patients, or why it cannot be set there."""
    cohort, wanted = prepared(context, outcome).cohort, context.study.targets
    key = ("targets", outcome)
    if key not in context.memo:
        found: dict[str, targets.Target | InputError] = {}
        for name, given in wanted.items():
            try:
                if given.each:
                    values = analysed(context, outcome).values[list(given.each)].iloc[cohort.positions]
                    found |= {kind.name: kind for kind in targets.of_each(name, cohort, values)}
                else:
                    found[name] = _target(context, outcome, cohort, name)
            except InputError as error:
                found[name] = error
        context.memo[key] = found
    return context.memo[key]


def _target(context: Context, outcome: str, cohort: Cohort, name: str) -> targets.Target:
    given = context.study.targets[name]
    if given.where is not None:
        values = analysed(context, outcome).values
        target = targets.of_rows(name, cohort, matches(values, given.where)[cohort.positions])
        return replace(target, notes=tuple(unmatched_codes(values, given.where, f"targets.{name}.where")))
    if given.provider is not None:
        return targets.of_provider(name, cohort, given.provider)
    if given.values is not None:
        return targets.of_values(name, cohort, given.values)
    if given.means is not None:
        return targets.of_means(name, cohort, given.means)
    stored = context.database.read("earlier_targets", target=name)
    source = outcome if stored.empty or outcome in set(stored["outcome"]) else stored["outcome"].iloc[0]
    own = stored[stored["outcome"] == source]
    target = of_earlier(name, cohort, dict(zip(own["column"], own["mean"], strict=True)))
    text = (
        f"The earlier run has no outcome {outcome} for target {name}, so its patients for {source} are used."
    )
    return target if source == outcome else replace(target, notes=(*target.notes, Note(text)))


def _stored_weights(context: Context, analysis: Analysis) -> Weights:
    database, keys = context.database, analysis.keys
    solved = database.read("weighting", **keys)
    return Weights(
        values=database.column("weights", "weight", **keys).to_numpy(float, na_value=np.nan),
        status=solved["status"].to_numpy(object),
        reason=solved["reason"].to_numpy(object),
        balanced=database.column("balance", "weighted", **keys)
        .to_numpy(bool)
        .reshape(analysis.cohort.fixed.shape),
        smallest_tolerance=solved["smallest_tolerance"].to_numpy(float, na_value=np.nan),
        fallback=solved["fallback"].to_numpy(bool),
    )
