"""Estimate each provider's result on the trend's fixed target, and add it to earlier periods' results."""

import pandas as pd

from casemix.errors import InputError, count
from casemix.methods.core import Note
from casemix.methods.core.carried_targets import of_earlier
from casemix.methods.monitoring.drift import with_changes
from casemix.methods.standardize.analysis import Analysis
from casemix.tasks.context import Context, Stage
from casemix.tasks.history.comparable_runs import trend_method
from casemix.tasks.standardization.analyses import analyses

KEPT = ["provider", "n", "raw", "estimate", "se", "lower", "upper", "status", "reason", "extrapolated"]


def follow(context: Context) -> None:
    study, database, method = context.study, context.database, trend_method(context.study)
    if method != study.estimation.method:
        text = (
            f"The trend uses method {method}, as {study.estimation.method} needs more than a target's means."
        )
        context.note([Note(text)])
    for outcome in study.outcomes:
        own = list(analyses(context, outcome=outcome, stored=["tuning"]))
        try:
            now = _this_period(context, own, method).assign(period=context.period)
        except InputError as error:
            context.note([Note(f"There is no trend in {outcome}. {error}", warning=True)], outcome)
            continue
        earlier = database.read_if_any("earlier_trend", outcome=outcome)
        rows = pd.concat([each[["period", *KEPT]] for each in (earlier, now) if len(each)], ignore_index=True)
        database.append("trend", with_changes(rows), {"outcome": outcome, "method": method})


def _this_period(context: Context, own: list[Analysis], method: str) -> pd.DataFrame:
    database, name, outcome = context.database, context.study.trend.target, own[0].outcome.name
    if first := (fixed := database.read_if_any("trend_target", outcome=outcome)).empty:
        fixed = database.read("targets", outcome=outcome, target=name)[["column", "mean"]]
        if not any(each.target.name == name for each in own):
            raise InputError(f"Target {name} cannot be set on this period's patients.")
    period = context.period if first else fixed["period"].iloc[0]
    assert period is not None
    # From the stored means in the first period too, so that every point is made in the same way.
    means = dict(zip(fixed["column"], fixed["mean"], strict=True))
    target = of_earlier(f"{name} of {period}", own[0].cohort, means)
    tuned = [each.options for each in own if (each.target.name, each.settings.method) == (name, method)]
    options = tuned[0] if tuned else context.study.estimation.by(method).resolved()
    table = own[0].varied(target=target, settings=options).estimates
    if first:
        database.append("trend_target", fixed, {"outcome": outcome, "target": name, "period": period})
    context.note(target.notes, outcome)
    clusters = set(database.read_if_any("clusters", outcome=outcome).get("provider", ()))
    if clusters:
        text = f"The trend leaves out {count(len(clusters), 'cluster')}, as a cluster's members change."
        context.note([Note(text)], outcome)
    return table[~table["provider"].isin(clusters)]


STAGE = Stage("trend", "Follow the trend", follow, applies=lambda study: study.has_providers)
