"""Results by period, and how this period's patients differ from the last's."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.monitoring import drift
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Section, Table, Text
from casemix.reports.results import Measure, Results
from casemix.reports.standings import USUAL, verdict_in_words

# More lines than this are a blur, so the rest appear only when chosen.
MOST_LINES = 150


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        blocks = [*_history(results, measure), *_trend(results, measure), *_drift(results, measure)]
        if blocks:
            by_year = results.table("periods")["period"].str.fullmatch(r"[\d/]+").all()
            yield Section("Over the years" if by_year else "Over time", blocks, measure.name)


def _history(results: Results, measure: Measure) -> Iterator[Block]:
    history = results.table("history", outcome=measure.name).sort_values("time", kind="stable")
    if history["time"].nunique() < 2:
        return
    yield Text(
        "Each period is judged apart, on its own patients and against its own average, so a national change "
        "marks nobody. Today's verdicts owe nothing to earlier periods."
    )
    averages = history.drop_duplicates("time").dropna(subset="average")
    if len(averages):
        national = [
            f"{measure.show(row['average'])} in {row['period']}" for row in averages.to_dict("records")
        ]
        yield Text(f"The average was {listing(national, 60)}.")
    if results.table("trend", outcome=measure.name)["period"].nunique() < 2:
        yield _lines(measure, history.dropna(subset="estimate"), "in each period")
    changes = results.table("changes", outcome=measure.name)
    verdicts = history.assign(verdict=history["verdict"].map(verdict_in_words).replace(USUAL, "·"))
    periods = list(history["period"].unique())
    wide = verdicts.pivot(index="provider", columns="period", values="verdict")[periods]
    table = changes.merge(wide.add_prefix("in ").reset_index(), "right", "provider")
    table = table.assign(trend=("Getting " + table["flag"]).where(table["flag"].fillna("") != "", ""))
    marked = (wide.fillna("·") != "·").sum(axis="columns").to_numpy() + len(periods) * (table["trend"] != "")
    yield Table(
        "Verdicts by period, and trends",
        table.iloc[np.argsort(-marked.to_numpy(), kind="stable")],
        [
            Field("provider", "Provider", "provider"),
            *(Field(f"in {period}", period) for period in periods),
            Field("trend", "Against the national trend"),
            Field(
                "slope",
                "Change a period" + measure.with_unit(", in {}"),
                measure.gap_kind,
                ("lower", "upper"),
            ),
        ],
        "A dot means no clear gap. A trend is named only if it stands out among this many providers.",
    )


def _trend(results: Results, measure: Measure) -> Iterator[Block]:
    table = results.table("trend", outcome=measure.name)
    years = list(table["period"].unique())
    if len(years) < 2:
        return
    fixed = results.table("trend_target", outcome=measure.name).iloc[0]
    latest = table[table["period"] == years[-1]]
    rose, fell = int((latest["change_lower"] > 0).sum()), int((latest["change_upper"] < 0).sum())
    by_chance = 1 - results.brief.estimation.confidence
    yield Text(
        f"Since {years[-2]}, the result clearly rose at {rose:,} and fell at {fell:,} of "
        f"{count(int(latest['change'].notna().sum()), 'provider')} with a result in both years. "
        f"Chance alone would do that to about {by_chance:.0%} of them.",
        "lead",
    )
    yield Text(
        f"Every year is judged on the same target: {results.targets.get(fixed['target'], fixed['target'])}, "
        f"as they were in {fixed['period']}. So these figures differ from the others in this report.",
        "aside",
    )
    if table["best"].count() >= table["estimate"].count():
        # The changes are still those of the method, since shrunken results would understate them.
        table = table.assign(estimate=table["best"], lower=table["best_lower"], upper=table["best_upper"])
    yield _lines(measure, table.dropna(subset="estimate"), "on one fixed target")
    change = "Change" + measure.with_unit(", in {}")
    yield Table(
        "Each provider, year by year",
        table.sort_values("provider", kind="stable"),
        [
            Field("provider", "Provider", "provider"),
            Field("period", "Year"),
            Field("n", "Patients", "count"),
            Field("estimate", "Result (interval)", measure.kind, ("lower", "upper")),
            Field("change", change, measure.gap_kind, ("change_lower", "change_upper")),
        ],
        folded=True,
    )


def _lines(measure: Measure, table: pd.DataFrame, basis: str) -> Chart:
    largest = table["n"].astype(float).groupby(table["provider"]).sum().nlargest(MOST_LINES).index
    data = table[["provider", "period", "estimate", "lower", "upper"]]
    middle = table.groupby("period", as_index=False, sort=False)["estimate"].median()
    x = alt.X("period:O", title=None, sort=None).axis(labelAngle=0).scale(type="point", padding=0.2)
    y = alt.Y("estimate:Q", title="Result").axis(format=measure.axis_format).scale(zero=False)
    base = charts.source("years").encode(x=x, y=y)
    crowd = base.transform_filter("datum.drawn").mark_line(color=charts.PALE, strokeWidth=1, opacity=0.6)
    chosen = charts.only_chosen(base)
    spec = alt.layer(
        crowd.encode(detail="provider:N", tooltip=["provider:N"]),
        charts.source("middle").mark_line(color=charts.INK, strokeWidth=3).encode(x=x, y=y),
        chosen.mark_rule(color=charts.INK).encode(y="lower:Q", y2="upper:Q"),
        chosen.mark_line(color=charts.INK, strokeWidth=2),
        charts.ring_chosen("years", x, y),
    )
    which = (
        "a provider" if len(largest) == table["provider"].nunique() else f"one of the {MOST_LINES} largest"
    )
    reading = (
        f"Each grey line is {which}, and the blue line is the middle provider of each period. "
        "Choose a provider to see its line and intervals; where they overlap widely, a change may be chance."
    )
    frames = {"years": data.assign(drawn=table["provider"].isin(largest)), "middle": middle}
    return Chart(f"{measure.label}, {basis}", reading, spec, frames)


def _drift(results: Results, measure: Measure) -> Iterator[Block]:
    table = results.table("drift", outcome=measure.name)
    if table.empty:
        return
    earlier, moved = table["earlier_period"].iloc[0], table["drifted"]
    names = {drift.COUNT: "Number of ", drift.EXCLUDED: "Share left out: "}
    what = table["kind"].map(names).fillna("") + table["column"] + (": " + table["level"]).fillna("")
    yield Table(
        f"The patients, against those of {earlier}",
        table.assign(what=what, drift=moved.map({True: "Yes", False: ""})).sort_values(
            "drifted", ascending=False, kind="stable"
        ),
        [
            Field("what", "Count, share or mean"),
            Field("earlier_value", f"In {earlier}", "number"),
            Field("value", "Now", "number"),
            Field("drift", "Drifted"),
        ],
        f"{moved.sum():,} of {len(table):,} moved both far and by more than chance. "
        "That can be a change in coding or in the extract, rather than in patients.",
        folded=not moved.any(),
    )
