"""Each combination of outcome, target and method, rebuilt from the run's tables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.methods import targets
from casemix.methods.cohort import Cohort, assemble
from casemix.methods.conditions import matches
from casemix.methods.estimators import estimator
from casemix.methods.estimators.results import Fit, Weights
from casemix.methods.options import Options
from casemix.methods.outcomes import Outcome
from casemix.tasks.context import Context
from casemix.tasks.patients import analysed


@dataclass(frozen=True)
class View:
    """`keys` holds the outcome, target and method names that lead every stored row."""

    keys: dict[str, str]
    cohort: Cohort
    target: targets.Target
    outcome: Outcome
    options: Options


def cohort_of(context: Context, outcome: str) -> Cohort:
    if (key := ("cohort", outcome)) not in context.memo:
        patients, covariates = analysed(context, outcome), context.study.covariates
        context.memo[key] = assemble(
            patients.values,
            patients.keys["provider"],
            covariates.numeric,
            covariates.categorical,
            patients.outcome.y,
        )
    return context.memo[key]


def targets_of(context: Context, outcome: str) -> Iterator[targets.Target]:
    cohort, values = cohort_of(context, outcome), analysed(context, outcome).values
    yield targets.of_system(cohort)
    for name, target in context.study.targets.items():
        yield targets.of_rows(name, cohort, matches(values, target.where)[cohort.positions])


def views(context: Context) -> list[View]:
    options = context.study.estimation
    return [
        View(
            {"outcome": outcome, "target": target.name, "method": method},
            cohort_of(context, outcome),
            target,
            analysed(context, outcome).outcome.take(cohort_of(context, outcome).positions),
            options.model_copy(update={"method": method}),
        )
        for outcome in context.study.outcomes
        for target in targets_of(context, outcome)
        for method in options.methods
    ]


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
    if (key := ("fit", *view.keys.values())) not in context.memo:
        weights = stored_weights(context, view)
        method = estimator(view.options.method)
        context.memo[key] = weights, method.fit(view.cohort, view.target, weights, view.outcome, view.options)
    return context.memo[key]
