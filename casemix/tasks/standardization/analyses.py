"""Each combination of outcome, target and method, rebuilt from the run's tables."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.errors import InputError
from casemix.methods.core import targets
from casemix.methods.core.carried_targets import of_earlier
from casemix.methods.core.cohort import Cohort, assemble
from casemix.methods.core.fit import Fit, Weights
from casemix.methods.core.matching import matches
from casemix.methods.core.notes import Note
from casemix.methods.core.outcome import Outcome
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import estimator
from casemix.tasks.context import Context
from casemix.tasks.stored_patients import analysed

# A fit is about as large as its cohort's columns. Beyond this many numbers, it is refitted on each use.
MOST_REMEMBERED = 50_000_000


@dataclass(frozen=True)
class View:
    """`keys` holds the outcome, target and method names that lead every stored row."""

    keys: dict[str, str]
    cohort: Cohort
    target: targets.Target
    outcome: Outcome
    options: Options
    remembered: bool = True

    @property
    def key(self) -> tuple[str, ...]:
        return ("fit", *self.keys.values())

    def fit(self, weights: Weights) -> Fit:
        return estimator(self.options.method).fit(
            self.cohort, self.target, weights, self.outcome, self.options
        )


def cohort_of(context: Context, outcome: str) -> Cohort:
    if (key := ("cohort", outcome)) not in context.memo:
        patients, covariates = analysed(context, outcome), context.study.covariates
        context.memo[key] = assemble(
            patients.values,
            patients.keys["provider"],
            covariates.numeric,
            covariates.categorical,
            patients.outcome.y,
            context.study.features,
        )
    return context.memo[key]


def targets_of(context: Context, outcome: str) -> Iterator[targets.Target]:
    """The system, then each target that can be set on this outcome's patients."""
    yield targets.of_system(cohort_of(context, outcome))
    yield from (each for each in _attempts(context, outcome).values() if isinstance(each, targets.Target))


def refusals(context: Context, outcome: str) -> dict[str, InputError]:
    """Why each of the other targets cannot."""
    return {name: each for name, each in _attempts(context, outcome).items() if isinstance(each, InputError)}


def _attempts(context: Context, outcome: str) -> dict[str, targets.Target | InputError]:
    cohort, wanted = cohort_of(context, outcome), context.study.targets
    if (key := ("targets", outcome)) not in context.memo:
        found: dict[str, targets.Target | InputError] = {}
        for name in wanted:
            try:
                found[name] = _target(context, outcome, cohort, name)
            except InputError as error:
                found[name] = error
        context.memo[key] = found
    return context.memo[key]


def _target(context: Context, outcome: str, cohort: Cohort, name: str) -> targets.Target:
    given = context.study.targets[name]
    if given.where is not None:
        rows = matches(analysed(context, outcome).values, given.where)
        return targets.of_rows(name, cohort, rows[cohort.positions])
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


def untuned_views(context: Context) -> list[View]:
    estimation, found, held = context.study.estimation, [], 0
    for outcome in context.study.outcomes:
        cohort = cohort_of(context, outcome)
        observed = analysed(context, outcome).outcome.take(cohort.positions)
        for target, method in itertools.product(targets_of(context, outcome), estimation.methods):
            keys = {"outcome": outcome, "target": target.name, "method": method}
            found.append(View(keys, cohort, target, observed, estimation.of(method), held < MOST_REMEMBERED))
            held += cohort.x.size
    return found


def views(context: Context) -> list[View]:
    return [_tuned(context, view) for view in untuned_views(context)]


def _tuned(context: Context, view: View) -> View:
    estimation, method = context.study.estimation, view.options.method
    if not estimation.tunes(method):
        return view
    chosen = context.database.read("tuning", **view.keys, chosen=True)["tolerance"].item()
    return replace(view, options=estimation.of(method, chosen))


def stored_weights(context: Context, view: View) -> Weights:
    database = context.database
    solved: pd.DataFrame = database.read("weighting", **view.keys)
    balanced = database.read("balance", **view.keys)["weighted"].to_numpy(bool)
    return Weights(
        values=database.read("weights", **view.keys)["weight"].to_numpy(float, na_value=np.nan),
        status=solved["status"].to_numpy(object),
        reason=solved["reason"].to_numpy(object),
        balanced=balanced.reshape(view.cohort.fixed.shape),
        smallest_tolerance=solved["smallest_tolerance"].to_numpy(float, na_value=np.nan),
        fallback=solved["fallback"].to_numpy(bool),
    )


def fitted(context: Context, view: View) -> tuple[Weights, Fit]:
    if view.key in context.memo:
        return context.memo[view.key]
    weights = stored_weights(context, view)
    found = weights, view.fit(weights)
    if view.remembered:
        context.memo[view.key] = found
    return found
