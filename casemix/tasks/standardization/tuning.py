"""Choose the tolerance, and trace balance against effective sample size, where the study asks."""

from functools import partial

import pandas as pd

from casemix.methods.standardize.tuning import PENALTIES, penalty_curve, tune_tolerance, tuning_note
from casemix.study import Study
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import View, untuned_views
from casemix.tasks.standardization.spreading import over_views


def tune(context: Context) -> None:
    estimation, everything = context.study.estimation, untuned_views(context)
    tuned = [view for view in everything if estimation.tunes(view.options.method)]
    traced = [
        view for view in everything if estimation.penalty_curve and view.options.method == estimation.method
    ]
    context.progress.expect(len(tuned) + len(traced))
    for view, table in over_views(context, _tolerances, tuned):
        context.database.append("tuning", table, view.keys)
        chosen = table.loc[table["chosen"], "tolerance"].item()
        context.note([tuning_note(chosen)], **view.keys)
        context.progress.advance()
    penalties = PENALTIES if isinstance(estimation.penalty_curve, bool) else estimation.penalty_curve
    for view, table in over_views(context, partial(_curve, penalties), traced):
        context.database.append(
            "penalty_curve", table, {key: view.keys[key] for key in ("outcome", "target")}
        )
        context.progress.advance()


def _tolerances(view: View) -> pd.DataFrame:
    return tune_tolerance(view.cohort, view.target, view.options)


def _curve(penalties: tuple[float, ...], view: View) -> pd.DataFrame:
    return penalty_curve(view.cohort, view.target, view.options, penalties)


def _applies(study: Study) -> bool:
    estimation = study.estimation
    return study.has_providers and (
        bool(estimation.penalty_curve) or any(map(estimation.tunes, estimation.methods))
    )


STAGE = Stage("tuning", "Tune the weights", tune, applies=_applies)
