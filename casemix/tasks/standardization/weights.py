"""Solve the weights, and record the balance that they reach."""

from functools import partial

import pandas as pd

from casemix.methods.core.fit import Advance, Weights
from casemix.methods.standardize.estimators import estimator
from casemix.methods.standardize.provider_tables import balance_table
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import View, views
from casemix.tasks.standardization.spreading import over_views
from casemix.tasks.stored_patients import analysed


def weigh(context: Context) -> None:
    database, todo = context.database, views(context)
    context.note(context.study.estimation.notes)
    context.progress.expect(sum(len(view.cohort.providers) for view in todo))
    # A lone view is solved here, where it can report each provider as it goes.
    alone = len(todo) == 1
    for view, weights in over_views(
        context, partial(_weigh, advance=context.progress.advance) if alone else _weigh, todo
    ):
        cohort = view.cohort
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
        context.progress.advance(0 if alone else len(cohort.providers))


def _weigh(view: View, advance: Advance = lambda done: None) -> Weights:
    return estimator(view.options.method).weigh(view.cohort, view.target, view.options, advance)


STAGE = Stage("weights", "Solve weights", weigh, ("estimation",), lambda study: study.has_providers)
