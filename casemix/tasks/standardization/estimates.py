"""Estimates, default intervals and each provider's diagnostics."""

import pandas as pd

from casemix.methods.core.fit import Fit, Weights
from casemix.methods.core.notes import Note
from casemix.methods.standardize.provider_tables import caveats, estimates_table
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import View, stored_weights, views
from casemix.tasks.standardization.spreading import over_views


def estimate(context: Context) -> None:
    todo = views(context)
    context.progress.expect(len(todo))
    solved = {view.key: stored_weights(context, view) for view in todo}
    for view, (table, notes, fit) in over_views(context, _estimate, todo, list(solved.values())):
        context.database.append("estimates", table, view.keys)
        context.note(notes, **view.keys)
        if fit is not None:
            context.memo[view.key] = solved[view.key], fit
        context.progress.advance()


def _estimate(view: View, weights: Weights) -> tuple[pd.DataFrame, list[Note], Fit | None]:
    fit = view.fit(weights)
    table = estimates_table(view.cohort, view.target, weights, view.outcome, fit)
    return table, [*fit.notes, *caveats(table)], fit if view.remembered else None


STAGE = Stage("estimates", "Estimate", estimate, applies=lambda study: study.has_providers)
