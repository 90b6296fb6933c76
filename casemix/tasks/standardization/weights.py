"""Solve the weights, and record the balance that they reach."""

from dataclasses import asdict

import pandas as pd

from casemix.methods.diagnostics import balance_table
from casemix.methods.estimators import estimator
from casemix.tasks.context import Context, Stage
from casemix.tasks.patients import analysed
from casemix.tasks.standardization.views import cohort_of, targets_of, views

COLUMN_TYPES = {"name": "string", "covariate": "string", "level": "string", "mean": float, "sd": float}


def weigh(context: Context) -> None:
    database, todo = context.database, views(context)
    for outcome in context.study.outcomes:
        _describe(context, outcome)
    context.progress.expect(sum(len(view.cohort.providers) for view in todo))
    for view in todo:
        cohort = view.cohort
        weights = estimator(view.options.method).weigh(
            cohort, view.target, view.options, context.progress.advance
        )
        patients = analysed(context, view.keys["outcome"]).keys.iloc[cohort.positions]
        solved = {
            "provider": cohort.providers,
            "status": weights.status,
            "reason": weights.reason,
            "smallest_tolerance": weights.smallest_tolerance,
            "fallback": weights.fallback,
        }
        database.append("weights", patients.assign(weight=weights.values), view.keys)
        database.append("weighting", pd.DataFrame(solved), view.keys)
        database.append("balance", balance_table(cohort, view.target, weights), view.keys)
        context.note(weights.notes, **view.keys)


def _describe(context: Context, outcome: str) -> None:
    coded = cohort_of(context, outcome).coded
    columns = pd.DataFrame(map(asdict, coded.columns), columns=list(COLUMN_TYPES)).astype(COLUMN_TYPES)
    context.database.append("columns", columns.rename(columns={"name": "column"}), {"outcome": outcome})
    context.note(coded.notes, outcome)
    for target in targets_of(context, outcome):
        means = pd.DataFrame({"column": columns["name"], "mean": coded.in_units(target.means)})
        context.database.append("targets", means, {"outcome": outcome, "target": target.name})
        context.note(target.notes, outcome, target.name)


STAGE = Stage("weights", "Solve weights", weigh, ("estimation", "targets"), lambda study: study.has_providers)
