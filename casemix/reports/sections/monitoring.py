"""Each provider's results over time, and the signals that they have given."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.monitoring.signals import BETTER, NEW, SUFFIXES, WITHDRAWN, WORSE
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Section, Table, Text
from casemix.reports.results import Measure, Results

QUIET = "no signal"
COLOURS = {f"signalled {side}": charts.SIDES[side] for side in (WORSE, BETTER)} | {QUIET: charts.PALE}
# With more providers than this, those that never signalled are drawn only when chosen.
MOST_LINES = 30
MOST_LABELS = 8
SIGNALS = [
    Field("provider", "Provider", "provider"),
    Field("date", "Date"),
    Field("direction", "Results became"),
    Field("status", "Status"),
    Field("patient_number", "After patients", "count"),
]
PROVIDERS = [
    Field("provider", "Provider", "provider"),
    Field("patients", "Patients", "count"),
    Field("observed", "Bad outcomes", "count"),
    Field("expected", "Expected", "number"),
    Field("cusum", "Latest sum", "number"),
    Field("limit", "Limit", "number"),
    Field("signals", "Signals of worsening", "count"),
    Field("signals_better", "Of improvement", "count"),
    Field("false_alarm", "Chance of a false signal", "percent"),
]


def sections(results: Results) -> Iterator[Section]:
    for measure in _monitored(results):
        yield Section("Monitoring over time", list(_blocks(results, measure)), measure.name)


def _monitored(results: Results) -> list[Measure]:
    return [each for each in results.measures if len(results.table("monitoring_summary", outcome=each.name))]


def news(results: Results) -> list[str]:
    """A line for each monitored outcome, for the console."""
    return [f"Monitoring {each.label}: {_news(results, each.name)}" for each in _monitored(results)]


def _news(results: Results, outcome: str) -> str:
    signals = results.table("signals", outcome=outcome)
    since = ""
    last = results.table("last_monitoring_run", outcome=outcome)
    if len(last):
        since = f" since the run of {last['made'].iloc[0]}"
    new = signals[signals["status"] == NEW].sort_values("date", ascending=False, kind="stable")
    parts = [f"{count(len(new), 'new signal') if len(new) else 'No new signal'}{since}."]
    for direction in (WORSE, BETTER):
        own = new[new["direction"] == direction]
        if len(own):
            named = [_when(str(name), days) for name, days in own.groupby("provider", sort=False)["date"]]
            parts.append(
                f"{direction.capitalize()}: provider{'s' if len(named) > 1 else ''} {listing(named, 8)}."
            )
    withdrawn = int((signals["status"] == WITHDRAWN).sum())
    standing = len(signals) - len(new) - withdrawn
    if standing:
        parts.append(f"Earlier signals that stand: {standing:,}.")
    if withdrawn:
        parts.append(f"Withdrawn because rows were corrected: {withdrawn:,}.")
    return " ".join(parts)


def _when(provider: str, days: pd.Series) -> str:
    later = f" (and {count(len(days) - 1, 'time')} since)" if len(days) > 1 else ""
    return f"{provider} on {days.min():%Y-%m-%d}{later}"


def _blocks(results: Results, measure: Measure) -> Iterator[Block]:
    points, signals, providers, summary = (
        results.table(name, outcome=measure.name)
        for name in ("monitoring", "signals", "monitored_providers", "monitoring_summary")
    )
    asked, facts = results.brief.monitoring, summary.iloc[0]
    assert asked is not None
    yield Text(_news(results, measure.name), "lead")
    yield Text(
        f"{count(int(providers['patients'].sum()), 'patient')} at {count(len(providers), 'provider')} were "
        f"monitored, from {facts['first_date']:%Y-%m-%d} to {facts['last_date']:%Y-%m-%d}. {facts['risks']} "
        f"The charts look for odds of a bad outcome that are {asked.odds_ratio:.3g} times higher, or lower. "
        f"Had nothing changed, about {(providers['false_alarm'].sum()):.1f} of these providers would have "
        f"signalled a worsening by now ({facts['false_alarm']:.1%}), and as many an improvement."
    )
    yield Text(
        "A signal is a reason to check the data and review the cases. It is no verdict on the care.", "aside"
    )
    if len(signals):
        listed = signals.sort_values("date", ascending=False, kind="stable")
        listed = listed.loc[(listed["status"] != NEW).sort_values(kind="stable").index]
        yield Table("Signals", listed.assign(date=listed["date"].dt.strftime("%Y-%m-%d")), SIGNALS)
    standing = signals[signals["status"] != WITHDRAWN]
    yield cusum_chart(points, standing)
    yield vlad_chart(points, standing)
    yield Table("Every monitored provider", providers, PROVIDERS, folded=True)


def cusum_chart(points: pd.DataFrame, signals: pd.DataFrame) -> Chart:
    """`points` has provider and date, and the sum and the limit of one direction or of both."""
    signs = {name: sign for name, sign in ((WORSE, 1), (BETTER, -1)) if f"cusum{SUFFIXES[name]}" in points}
    shares = {
        name: (sign * points[f"cusum{SUFFIXES[name]}"] / points[f"limit{SUFFIXES[name]}"]).round(2)
        for name, sign in signs.items()
    }
    y = alt.Y("value:Q", title="Sum as a share of its limit").axis(
        labelExpr="format(abs(datum.value), '.0%')"
    )
    lines, data, shown = _lines(points, signals, shares, y)
    limit = charts.source("limits").mark_rule(color=charts.INK, strokeDash=[5, 4]).encode(y=y)
    data["limits"] = pd.DataFrame({"value": list(map(float, signs.values()))})
    sides = {
        WORSE: "above zero that results have become worse",
        BETTER: "below zero that they have become better",
    }
    if len(signs) == 1:
        sides[BETTER] = "below zero that results have become better"
    reading = (
        f"Each line is a provider's evidence, {' and '.join(sides[name] for name in signs)}. At a dashed "
        f"line it signals, and starts again from zero. {shown}"
    )
    return Chart("Evidence of a change (CUSUM)", reading, alt.layer(limit, *lines), data)


def vlad_chart(points: pd.DataFrame, signals: pd.DataFrame) -> Chart:
    y = alt.Y("value:Q", title="Bad outcomes: expected less observed")
    lines, data, shown = _lines(points, signals, {"vlad": points["vlad"].round(1)}, y)
    level = charts.source("middle").mark_rule(color=charts.GREY).encode(y=y)
    reading = (
        "Each line is a provider's running total. It rises while there are fewer bad outcomes than expected, "
        f"and falls while there are more. Chance alone makes such a line wander. {shown}"
    )
    data["middle"] = pd.DataFrame({"value": [0.0]})
    return Chart("Outcomes gained and lost (VLAD)", reading, alt.layer(level, *lines), data)


def _lines(
    points: pd.DataFrame, signals: pd.DataFrame, values: dict[str, pd.Series], y: Any
) -> tuple[list[Any], dict[str, pd.DataFrame], str]:
    """The layers, their data, and a sentence on which providers are drawn."""
    dated = points["date"].dtype.kind == "M"
    latest = signals.sort_values("date", kind="stable").groupby("provider")["direction"].last()
    table = pd.DataFrame(
        {
            "provider": points["provider"],
            "date": points["date"].dt.strftime("%Y-%m-%dT%H:%M") if dated else points["date"],
            "state": ("signalled " + points["provider"].map(latest).astype("string")).fillna(QUIET),
            **values,
        }
    )
    x = alt.X("date:Q", title="Date").scale(zero=False, nice=False)
    if dated:
        short = (points["date"].max() - points["date"].min()).days < 240
        x = alt.X("date:T", title=None).axis(format="%-d %b %Y" if short else "%b %Y", tickCount=6)
    base = charts.source("points").transform_fold(list(values))
    base = base.encode(x=x, y=y, detail=["provider:N", "key:N"], tooltip=["provider:N"])
    colour = alt.Color("state:N").scale(domain=list(COLOURS), range=list(COLOURS.values()))
    line = base.mark_line(strokeWidth=1.5, strokeJoin="round").encode(color=colour)
    layers = [line.transform_filter(f"datum.state {test} '{QUIET}'") for test in ("===", "!==")]
    providers = table["provider"].nunique()
    if providers == 1:
        return (
            [base.mark_line(color=charts.INK, strokeWidth=1.5, interpolate="step-after")],
            {"points": table},
            "",
        )
    chosen = charts.only_chosen(base).mark_line(color=charts.INK, strokeWidth=2.5, strokeJoin="round")
    data = {"points": table, "labels": _labels(table, list(values))}
    names = charts.source("labels").mark_text(
        align=alt.expr("datum.late ? 'right' : 'left'"),
        dy=alt.expr("datum.value < 0 ? 9 : -8"),
        color=charts.INK,
        fontSize=11,
        limit=130,
    )
    top = [names.encode(x=x, y=y, text="name:N"), chosen] if len(data["labels"]) else [chosen]
    if providers > MOST_LINES:
        return [layers[1], *top], data, "Only those that signalled, and the marked one, are drawn."
    return [*layers, *top], data, "The marked provider is drawn in black."


def _labels(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Each provider that signalled, where its line is furthest out. Many would cover one another."""
    lines = table[table["state"] != QUIET].melt(["provider", "date"], columns)
    peaks = lines.loc[lines["value"].abs().groupby(lines["provider"]).idxmax()]
    peaks = peaks.assign(name=peaks["provider"], late=peaks["date"] > sorted(table["date"])[len(table) // 2])
    return peaks[["name", "date", "value", "late"]].head(0 if len(peaks) > MOST_LABELS else MOST_LABELS)
