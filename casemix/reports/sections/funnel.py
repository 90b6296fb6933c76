"""Funnel plots: each provider's own patients, against what was expected for them."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.compare.funnel import LEVELS, REVERSED
from casemix.methods.compare.tables import FLAGS
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Kind, Section, Table, Text, formatted
from casemix.reports.charts import funnel_plot
from casemix.reports.results import Measure, Results

INNER, OUTER = LEVELS
PLACES = {0.0: "Inside the limits", INNER: "Outside 95%", OUTER: "Outside 99.8%"}
NEITHER = ["As expected", "Not judged"]


def sections(results: Results) -> Iterator[Section]:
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
    unjudged = int(table["outside"].isna().sum())
    if unjudged:
        yield Text(
            f"{count(unjudged, 'provider')} cannot be judged here, wherever the mark falls. Their details "
            "say why.",
            "warning",
        )
    table = table.assign(side=_sides(measure, table, bool(spread["reversed"])))
    middle = f"{measure.family.against_expected.middle:g}"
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
    judged = " judged" if levels.hasnans else ""
    return (
        f"Of {count(int(levels.count()), 'provider')}{judged}, {inner:,} "
        f"{'is' if inner == 1 else 'are'} outside the 95% "
        f"limits, and {outer:,} outside the 99.8% limits."
    )


def _plot(
    measure: Measure, table: pd.DataFrame, limits: pd.DataFrame, adjusted: bool
) -> tuple[alt.LayerChart, dict[str, pd.DataFrame]]:
    """Both charts have the same axes, so that only the limits seem to move."""
    table = table.assign(volume=table["effective_volume"]).dropna(subset=["volume", "value"])
    against = measure.family.against_expected
    outside = table["outside_adjusted" if adjusted else "outside"]
    marks = table[["provider", "volume", "value"]].assign(
        side=table["side"].mask(outside == 0, NEITHER[0]).mask(outside.isna(), NEITHER[1]),
        place=outside.map(PLACES).fillna(PLACES[0.0]),
        apart=table["z"].abs().where(outside == OUTER if (outside == OUTER).any() else outside > 0),
    )
    shape = alt.Shape("place:N").scale(domain=list(PLACES.values()), range=["circle", "square", "diamond"])
    return funnel_plot(
        marks,
        limits.assign(dashed=limits["level"] == INNER)[limits["adjusted"] == adjusted],
        against.middle,
        (against.volume_title, against.value_title),
        charts.side_colour("side", FLAGS[measure.better], NEITHER),
        # Two legends side by side are wider than a phone.
        shape.legend(orient="bottom"),
        scaled_to=limits,
    )


def _table(measure: Measure, table: pd.DataFrame) -> Table:
    table = table.sort_values("z", key=abs, ascending=False, kind="stable")
    observed: Kind = "count"
    if not measure.family.counts_events:
        observed = "number"
        table = table.assign(**{name: table[name] / table["volume"] for name in ("observed", "expected")})
    return Table(
        "Providers outside the limits",
        table.assign(plain=table["outside"].map(PLACES), wider=table["outside_adjusted"].map(PLACES)),
        [
            Field("provider", "Provider", "provider"),
            Field("observed", "Observed", observed),
            Field("expected", "Expected", "number"),
            Field("value", measure.family.against_expected.name, "number"),
            Field("plain", "For chance alone"),
            Field("wider", "Allowing for extra scatter"),
        ],
        folded=True,
    )
