"""The groups above providers: how much varies at each level, and each group's result."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.compare.tables import FLAGS
from casemix.methods.compare.within import PROVIDER
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Section, Table, Text
from casemix.reports.naming import column_label
from casemix.reports.results import Measure, Results
from casemix.reports.standings import USUAL, totals

MOST_DRAWN = 60


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        groups = results.table("groups", outcome=measure.name)
        if len(groups):
            blocks = list(_levels(results, measure))
            for level, rows in groups.groupby("level", sort=False):
                blocks += _one_level(results, measure, str(level), rows)
            yield Section("Groups of providers", blocks, measure.name, "system")


def worded(measure: Measure, groups: pd.DataFrame) -> pd.DataFrame:
    """With each group's `verdict` and, unless they are withheld, its totals as they are written."""
    verdict = groups["flag"].fillna("").str.capitalize().replace("", USUAL)
    table = groups.assign(
        verdict=verdict.mask(groups["flag"].isna() | groups["estimate"].isna(), "Not judged")
    )
    if groups["n"].isna().all():
        return table
    written = [totals(measure, *row) for row in groups[["observed", "expected", "n"]].to_numpy(float)]
    return table.assign(seen=[seen for seen, _ in written], due=[due for _, due in written])


def fields(measure: Measure) -> list[Field]:
    return [
        Field("verdict", "Against the average"),
        Field("estimate", "Its typical provider (interval)", measure.kind, ("lower", "upper")),
        Field("providers", "Providers", "count"),
        Field("n", "Patients", "count"),
        Field("seen", "Observed", "number"),
        Field("due", "Expected", "number"),
    ]


def _levels(results: Results, measure: Measure) -> Iterator[Block]:
    levels = results.table("levels", outcome=measure.name).dropna(subset="sd")
    if levels.empty:
        return
    names = [name if name == PROVIDER else column_label(results.brief, name) for name in levels["level"]]
    shares = [f"{name} {share:.0%}" for name, share in zip(names, levels["share"], strict=True)]
    yield Text(f"The real variation between providers divides into: {listing(shares)}.", "lead")
    scale = "the outcome's units, or in logarithms if providers multiply it"
    if not measure.family.link.linear or measure.family.timed:
        scale = "log-odds, or in logarithms of rates"
    yield Table(
        "The variation at each level",
        levels.assign(level=names),
        [
            Field("level", "Level"),
            Field("sd", "Standard deviation (interval)", "number", ("lower", "upper")),
            Field("share", "Share", "percent"),
        ],
        f"Standard deviations are in {scale}. With few groups, the shares are rough.",
        folded=True,
    )


def _one_level(results: Results, measure: Measure, level: str, groups: pd.DataFrame) -> Iterator[Block]:
    name = column_label(results.brief, level)
    table = worded(measure, groups).sort_values(
        "estimate", ascending=measure.better != "higher", kind="stable"
    )
    drawn = table.dropna(subset="estimate")
    if 1 < len(drawn) <= MOST_DRAWN:
        yield _chart(measure, name, drawn)
    flagged = int((table["flag"].fillna("") != "").sum())
    reading = (
        f"Flagged: {flagged:,} of {count(len(table), 'group')}. A group's test allows for the spread between "
        "providers, so one poor provider seldom marks its whole group. Its result is for a typical provider "
        "there, on all patients."
    )
    yield Table(f"Results by {name}", table, [Field("group", name), *fields(measure)], reading)


def _chart(measure: Measure, name: str, table: pd.DataFrame) -> Chart:
    base = charts.source("groups").encode(
        y=alt.Y("group:N", sort=None, title=None),
        color=charts.side_colour("verdict", FLAGS[measure.better], [USUAL, "Not judged"]),
    )
    x = alt.X("estimate:Q", title="Its typical provider").axis(format=measure.axis_format).scale(zero=False)
    tips = ["group:N", "verdict:N", alt.Tooltip("estimate:Q", format=measure.axis_format)]
    spec = alt.layer(
        base.mark_rule(strokeWidth=2).encode(x="lower:Q", x2="upper:Q"),
        base.mark_circle(size=70, opacity=1).encode(x=x, tooltip=tips),
    )
    data = {"groups": table[["group", "estimate", "lower", "upper", "verdict"]]}
    reading = "Each mark is a group's best estimate, and its line the interval."
    return Chart(f"{measure.label}, by {name}", reading, spec.properties(height=20 * len(table)), data)
