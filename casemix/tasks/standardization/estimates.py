"""Estimates, default intervals and each provider's diagnostics."""

from casemix.methods.diagnostics import caveats, estimates_table
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.views import fitted, views


def estimate(context: Context) -> None:
    todo = views(context)
    context.progress.expect(len(todo))
    for view in todo:
        weights, fit = fitted(context, view)
        table = estimates_table(view.cohort, view.target, weights, view.outcome, fit)
        context.database.append("estimates", table, view.keys)
        context.note([*fit.notes, *caveats(table)], **view.keys)
        context.progress.advance()


STAGE = Stage("estimates", "Estimate", estimate, applies=lambda study: study.has_providers)
