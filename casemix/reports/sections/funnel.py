"""Funnel plots: each provider's own patients, against what was expected for them."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.methods.compare.funnel import LEVELS, REVERSED
from casemix.methods.compare.tables import FLAGS
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Kind, Section, Table, Text
from casemix.reports.formats import formatted
from casemix.reports.results import Measure, Results

INNER, OUTER = LEVELS
PLACES = {0.0: "Inside the limits", INNER: "Outside 95%", OUTER: "Outside 99.8%"}
# Volumes that span more than this factor are drawn on a logarithmic axis.
WIDE = 12
NEITHER = ["As expected", "Not judged"]
MOST_LABELS = 12


def sections(results: Results) -> Iterator[Section]:
    if not results.has("funnel", "funnel_limits", "overdispersion"):
        return
    for measure in results.measures:
        table = results.table("funnel", outcome=measure.name)
        if len(table) > 1 and table["z"].notna().any():
            yield Section(
                "Observed against expected", list(_blocks(results, measure, table)), measure.name, "system"
            )


def _blocks(results: Results, measure: Measure, table: pd.DataFrame) -> Iterator[Block]:
    spread = results.table("overdispersion", outcome=measure.name).iloc[0]
    limits = results.table("funnel_limits", outcome=measure.name)
    yield Text(
        f"{_outside(table['outside'])} By chance alone, about 1 in 20 would be outside the 95% limits, "
        "and 1 in 500 outside the 99.8% limits.",
        "lead",
    )
    yield Text(
        "Here each provider is judged on its own patients, so compare it with the limits, not with another "
        "provider. Outside the 95% limits is an alert, and outside 99.8% an alarm. A flag comes from the "
        "same test, but also allows for how many providers there are.",
        "aside",
    )
    if unjudged := int(table["outside"].isna().sum()):
        yield Text(
            f"{count(unjudged, 'provider')} cannot be judged here, wherever the mark falls. Their details "
            "say why.",
            "warning",
        )
    table = table.assign(side=_sides(measure, table, bool(spread["reversed"])))
    middle = "1" if measure.family.counts_events else "0"
    reading = (
        f"Each mark is a provider. At the level line, {middle}, its result was just as expected. The dashed "
        "curves are the 95% limits and the solid ones 99.8%; they narrow because chance matters less with "
        "more patients."
    )
    if spread["reversed"]:
        reading += f" {REVERSED}"
    if measure.better:
        reading += f" {'Lower' if (measure.better == 'lower') != spread['reversed'] else 'Higher'} is better."
    yield Chart("Limits for chance alone", reading, *_plot(measure, table, limits, False), name="funnel")
    if table["outside"].isna().all():
        return
    scatter = f"(overdispersion factor {formatted(spread['phi'], 'number')}, where 1 is chance alone)"
    if spread["tau2"] > 0:
        yield Text(
            f"Even ordinary providers scatter more than chance explains {scatter}. Wider limits allow for "
            f"that. {_outside(table['outside_adjusted'])}"
        )
        reading = (
            "The same providers. One outside the wider 99.8% limits is extreme even among providers that "
            "differ."
        )
        yield Chart("Limits that allow for the extra scatter", reading, *_plot(measure, table, limits, True))
    else:
        yield Text(f"Ordinary providers scatter no more than chance explains {scatter}.")
    if (table["outside"] > 0).any():
        yield _table(measure, table[table["outside"] > 0])


def _sides(measure: Measure, table: pd.DataFrame, reversed: bool) -> pd.Series:
    low, high = FLAGS[measure.better]
    return pd.Series(np.where((table["z"] < 0) != reversed, low, high)).str.capitalize()


def _outside(levels: pd.Series) -> str:
    inner, outer = int((levels > 0).sum()), int((levels == OUTER).sum())
    if not levels.count():
        return "No provider can be judged against the limits."
    return (
        f"Of {count(int(levels.count()), 'provider')}{' judged' * levels.hasnans}, {inner:,} "
        f"{'is' if inner == 1 else 'are'} outside the 95% "
        f"limits, and {outer:,} outside the 99.8% limits."
    )


def _plot(
    measure: Measure, table: pd.DataFrame, limits: pd.DataFrame, adjusted: bool
) -> tuple[alt.LayerChart, dict[str, pd.DataFrame]]:
    """Both charts have the same axes, so that only the limits seem to move."""
    table = table.assign(volume=table.get("effective_volume", table["volume"])).dropna(
        subset=["volume", "value"]
    )
    middle, volumes = float(measure.family.counts_events), limits["volume"]
    # The limits of the smallest providers could dwarf every result, so the axis follows typical ones.
    typical = limits[volumes >= table["volume"].quantile(0.25)]
    ends = np.concatenate([table["value"], typical["lower"], typical["upper"], [middle]])
    margin = 0.05 * np.ptp(ends)
    titles = (
        ("Number expected, allowing for precision", "Observed over expected")
        if measure.family.counts_events
        else ("Patients, allowing for precision", "Observed less expected, on average")
    )
    logarithmic = bool(volumes.max() > WIDE * volumes.min())
    x = alt.X("volume:Q", title=titles[0]).axis(format=",~r", tickCount=6)
    x = x.scale(
        type="log" if logarithmic else "linear",
        domain=[volumes.min(), volumes.max()],
        nice=False,
    )
    y = alt.Y("value:Q", title=titles[1]).scale(domain=[ends.min() - margin, ends.max() + margin], nice=False)
    places = list(PLACES.values())
    marks = charts.source("providers").mark_point(filled=True, size=max(8, min(60, 8000 // len(table))))
    marks = marks.encode(
        x=x,
        y=y,
        color=charts.side_colour("side", FLAGS[measure.better], NEITHER),
        shape=alt.Shape("place:N").scale(domain=places, range=["circle", "square", "diamond"]),
        tooltip=[
            alt.Tooltip("provider:N"),
            alt.Tooltip("volume:Q", title=titles[0], format=",.3~r"),
            alt.Tooltip("value:Q", title=titles[1], format=",.3~r"),
        ],
    )
    curves = [
        charts.source("limits")
        .transform_filter(alt.FieldEqualPredicate(field="level", equal=level))
        .transform_fold(["lower", "upper"])
        .mark_line(color=charts.INK, strokeWidth=1, strokeDash=dash, clip=True)
        .encode(x=x, y=y, detail="key:N")
        for level, dash in ((INNER, [5, 4]), (OUTER, [1, 0]))
    ]
    centre = charts.source("middle").mark_rule(color=charts.PALE, strokeWidth=2).encode(y=y)
    outside = table["outside_adjusted" if adjusted else "outside"]
    side = table["side"].mask(outside == 0, NEITHER[0]).mask(outside.isna(), NEITHER[1])
    named = _labelled(
        table[outside == OUTER if (outside == OUTER).any() else outside > 0], table, logarithmic
    )
    labels = [
        charts.source("labels")
        .transform_filter(alt.FieldEqualPredicate(field="left", equal=left))
        .mark_text(
            align="right" if left else "left", dx=-7 if left else 7, fontSize=11, color=charts.INK, limit=130
        )
        .encode(x=x, y=y, text="name:N")
        for left in (False, True)
    ]
    data = {
        "labels": named,
        "providers": table[["provider", "volume", "value"]].assign(
            side=side, place=outside.map(PLACES).fillna(PLACES[0.0])
        ),
        "limits": limits.loc[limits["adjusted"] == adjusted, ["level", "volume", "lower", "upper"]],
        "middle": pd.DataFrame({"value": [middle]}),
    }
    return alt.layer(centre, *curves, marks, *labels, charts.ring_chosen("providers", x, y)), data


def _labelled(outliers: pd.DataFrame, table: pd.DataFrame, logarithmic: bool) -> pd.DataFrame:
    """The furthest out, leaving out any whose label would cover another's."""
    across = np.log(table["volume"]) if logarithmic else table["volume"]
    x, y = ((each - each.min()) / (np.ptp(each) + 1e-300) for each in (across, table["value"]))
    kept: list[int] = []
    for row in outliers["z"].abs().sort_values(ascending=False, kind="stable").index[: 3 * MOST_LABELS]:
        reach = 0.012 * min(len(table["provider"][row]), 20) + 0.02
        if (
            len(kept) < MOST_LABELS
            and not ((abs(x[kept] - x[row]) < reach) & (abs(y[kept] - y[row]) < 0.04)).any()
        ):
            kept.append(row)
    return table.assign(name=table["provider"], left=x > 0.75).loc[kept, ["name", "volume", "value", "left"]]


def _table(measure: Measure, table: pd.DataFrame) -> Table:
    table = table.sort_values("z", key=abs, ascending=False, kind="stable")
    if not measure.family.counts_events:
        table = table.assign(**{name: table[name] / table["volume"] for name in ("observed", "expected")})
    observed: Kind = "count" if measure.family.counts_events else "number"
    return Table(
        "Providers outside the limits",
        table.assign(plain=table["outside"].map(PLACES), wider=table["outside_adjusted"].map(PLACES)),
        [
            Field("provider", "Provider", "provider"),
            Field("observed", "Observed", observed),
            Field("expected", "Expected", "number"),
            Field("value", "Ratio" if measure.family.counts_events else "Difference", "number"),
            Field("plain", "For chance alone"),
            Field("wider", "Allowing for extra scatter"),
        ],
        folded=True,
    )
