"""Results over the years, and how this year's patients differ from the last's."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.common.errors import count
from casemix.methods.monitoring import drift
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Section, Table, Text
from casemix.reports.results import Measure, Results

# More lines than this are a blur, so the rest appear only when chosen.
MOST_LINES = 150


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        blocks = [*_trend(results, measure), *_drift(results, measure)]
        if blocks:
            yield Section("Over the years", blocks, measure.name)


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
    yield _lines(measure, table.dropna(subset="estimate"))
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


def _lines(measure: Measure, table: pd.DataFrame) -> Chart:
    largest = table.groupby("provider")["n"].sum().nlargest(MOST_LINES).index
    data = table[["provider", "period", "estimate", "lower", "upper"]]
    middle = table.groupby("period", as_index=False)["estimate"].median()
    x = alt.X("period:O", title="Year").axis(labelAngle=0).scale(type="point", padding=0.2)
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
        f"Each grey line is {which}, and the blue line is the middle provider of each year. "
        "Choose a provider to see its line and intervals; where they overlap widely, a change may be chance."
    )
    frames = {"years": data.assign(drawn=table["provider"].isin(largest)), "middle": middle}
    return Chart(f"{measure.label}, on one fixed target", reading, spec, frames)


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
