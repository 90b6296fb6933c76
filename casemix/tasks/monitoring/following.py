"""Run each provider's two CUSUMs, under the limits that earlier runs set, and store them."""

from contextlib import suppress

import pandas as pd

from casemix.methods.core import Note, Output
from casemix.methods.monitoring import signals
from casemix.methods.monitoring.cusum import cusum
from casemix.methods.monitoring.monitored import CannotMonitor
from casemix.study.monitoring import Monitoring
from casemix.tasks.context import Context, Stage
from casemix.tasks.monitoring.selection import eligible, monitored_patients

# Beyond this many times the stated chance of a false signal, repeated runs are worth a warning.
INFLATED = 1.5


def follow(context: Context) -> None:
    asked = context.study.monitoring
    assert asked is not None
    patients = eligible(context)
    for outcome in context.each(asked.outcomes or context.study.outcomes):
        # The stage that checks the baseline has given the reason.
        with suppress(CannotMonitor):
            context.store(_follow(context, asked, outcome, patients))


def _follow(context: Context, asked: Monitoring, outcome: str, patients: pd.DataFrame) -> Output:
    then = context.database.read_if_any("earlier_monitoring_summary", outcome=outcome)
    before = then.iloc[0] if len(then) else None
    found = monitored_patients(context, asked, outcome, patients, before)
    series, earlier = found.series, _earlier(context, outcome) if len(then) else None
    first, last = pd.Timestamp(series.dates.min()), pd.Timestamp(series.dates.max())
    spent = None
    if asked.until:
        spent = ((last - first).days + 1) / ((pd.Timestamp(asked.until) - first).days + 1)
    charts = {
        direction: cusum(
            series,
            ratio,
            asked.false_alarm,
            context.study.seed,
            earlier.limits(series, direction) if earlier else None,
            spent,
        )
        for direction, ratio in ((signals.WORSE, asked.odds_ratio), (signals.BETTER, 1 / asked.odds_ratio))
    }
    days, providers = signals.daily_table(series, charts), signals.provider_table(series, charts)
    raised, notes = signals.with_status(signals.signal_table(series, charts), series, earlier)
    chance = float(providers["false_alarm"].mean())
    if chance > INFLATED * asked.false_alarm:
        text = (
            f"Each run is a new chance of a false signal. Over all runs so far, a steady provider's chance "
            f"of one for worsening is {chance:.0%}. To hold it to false_alarm, set monitoring.until."
        )
        notes.append(Note(text, warning=True))
    summary = {
        "first_date": first,
        "last_date": last,
        "model_to": last if before is None else before["model_to"],
        "hazards": series.hazard is not None,
        "risks": found.source,
        "false_alarm": chance,
    }
    keys = patients.iloc[found.rows][["row", "patient", "provider"]]
    tables = {
        "monitoring": signals.by_period(days),
        "signals": raised,
        "monitored_providers": providers,
        "monitoring_summary": pd.DataFrame([summary]),
        "monitored_days": days,
        "monitored_patients": keys.assign(date=series.dates, observed=series.y, expected=series.risk),
    }
    return Output({"outcome": outcome}, tables, [*notes, *found.notes])


def _earlier(context: Context, outcome: str) -> signals.Earlier:
    days, raised = (
        context.database.read(name, outcome=outcome) for name in ("earlier_monitored_days", "earlier_signals")
    )
    return signals.Earlier(days, raised[raised["status"] != signals.WITHDRAWN])


STAGE = Stage(
    "monitoring", "Monitor the providers", follow, applies=lambda study: study.monitoring is not None
)
