"""Each provider's result in this period against the fixed target, beside its earlier ones."""

from dataclasses import replace

import pandas as pd

from casemix.errors import InputError, count
from casemix.methods.core.carried_targets import of_earlier
from casemix.methods.core.notes import Note
from casemix.methods.monitoring.drift import with_changes
from casemix.methods.standardize.estimators import estimator
from casemix.methods.standardize.provider_tables import estimates_table
from casemix.store.database import Database
from casemix.tasks.context import Context, Stage
from casemix.tasks.history.comparable_runs import trend_method
from casemix.tasks.standardization.analyses import View, views

KEPT = ["provider", "n", "raw", "estimate", "se", "lower", "upper", "status", "reason", "extrapolated"]


def follow(context: Context) -> None:
    study, database, method = context.study, context.database, trend_method(context.study)
    if method != study.estimation.method:
        text = (
            f"The trend uses method {method}, as {study.estimation.method} needs more than a target's means."
        )
        context.note([Note(text)])
    for outcome in study.outcomes:
        own = [view for view in views(context) if view.keys["outcome"] == outcome]
        try:
            now = _this_period(context, own, method).assign(period=context.period)
        except InputError as error:
            context.note([Note(f"There is no trend in {outcome}. {error}", warning=True)], outcome)
            continue
        earlier = _rows(database, "earlier_trend", outcome)
        rows = pd.concat([each[["period", *KEPT]] for each in (earlier, now) if len(each)], ignore_index=True)
        database.append("trend", with_changes(rows), {"outcome": outcome, "method": method})


def _rows(database: Database, table: str, outcome: str) -> pd.DataFrame:
    return database.read(table, outcome=outcome) if database.has(table) else pd.DataFrame()


def _this_period(context: Context, own: list[View], method: str) -> pd.DataFrame:
    database, name, outcome = context.database, context.study.trend.target, own[0].keys["outcome"]
    if first := (fixed := _rows(database, "trend_target", outcome)).empty:
        fixed = database.read("targets", outcome=outcome, target=name)[["column", "mean"]]
        if not any(view.target.name == name for view in own):
            raise InputError(f"Target {name} cannot be set on this period's patients.")
    period = context.period if first else fixed["period"].iloc[0]
    assert period is not None
    # From the stored means in the first period too, so that every point is made in the same way.
    means = dict(zip(fixed["column"], fixed["mean"], strict=True))
    target = of_earlier(f"{name} of {period}", own[0].cohort, means)
    tuned = [view.options for view in own if (view.target.name, view.options.method) == (name, method)]
    view = replace(own[0], target=target, options=tuned[0] if tuned else context.study.estimation.of(method))
    weights = estimator(method).weigh(view.cohort, target, view.options, lambda done: None)
    table = estimates_table(view.cohort, target, weights, view.outcome, view.fit(weights))
    if first:
        database.append("trend_target", fixed, {"outcome": outcome, "target": name, "period": period})
    context.note(target.notes, outcome)
    clusters = set(_rows(database, "clusters", outcome).get("provider", ()))
    if clusters:
        text = f"The trend leaves out {count(len(clusters), 'cluster')}, as a cluster's members change."
        context.note([Note(text)], outcome)
    return table[~table["provider"].isin(clusters)]


STAGE = Stage("trend", "Follow the trend", follow, applies=lambda study: study.has_providers)
