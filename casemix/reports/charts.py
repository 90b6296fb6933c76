"""What all charts share: colours, named data, the mark on the chosen provider, and the funnel's drawing."""

import json
import textwrap
from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from casemix.methods.compare.tables import NO_CLEAR_GAP
from casemix.reports.blocks import Chart
from casemix.reports.standings import SEVERITY, verdict_in_words

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
# Blue always means better than expected, and orange worse. Green and pink are lower and higher, where neither
# is better. Anything else is drawn in ink, grey or the colours of `PALETTE`.
SIDES = {"better": BLUE, "worse": ORANGE, "lower": GREEN, "higher": PINK}
PALETTE = ["#1b2733", "#882255", "#999933", "#8d7fd1", "#7a5c3e", "#6b7785"]
# The same, paler, for a verdict that is only a "perhaps".
LEANINGS = {"better": "#7dbbe0", "worse": "#f0ad7a", "lower": "#7fcfb6", "higher": "#e6b8d2"}
INK, GREY, PALE = "#1b2733", "#6b7785", "#b9c2cc"

CONFIG = {
    "font": "system-ui, sans-serif",
    "view": {"stroke": None},
    "axis": {
        "labelFontSize": 12,
        "titleFontSize": 12,
        "titleFontWeight": "normal",
        "labelColor": INK,
        "titleColor": INK,
        "gridColor": "#e8ecf0",
        "domainColor": PALE,
        "tickColor": PALE,
        "labelLimit": 150,
        "labelOverlap": True,
    },
    "legend": {"orient": "top", "labelFontSize": 12, "title": None, "columns": 2, "labelLimit": 170},
    "range": {"category": PALETTE},
    "mark": {"color": "#3d4a58", "aria": False},
}


def source(name: str) -> alt.Chart:
    """A chart of the frame that its block's `data` holds under this name. Give each encoding its type."""
    return alt.Chart(alt.NamedData(name))


def only_chosen(chart: Any) -> Any:
    """The chart's rows for the provider whom the reader has chosen."""
    return chart.transform_filter("datum.provider === chosen")


def ring_chosen(name: str, x: Any, y: Any) -> Any:
    """A layer that rings the chosen provider. Add it to every chart that shows providers."""
    return (
        only_chosen(source(name)).mark_point(size=220, strokeWidth=2.5, color=INK, opacity=1).encode(x=x, y=y)
    )


def side_colour(field: str, sides: Sequence[str], neither: Sequence[str]) -> Any:
    """Colour by a column that holds the two `sides`, capitalised, or one of the labels for `neither`."""
    domain = [*(side.capitalize() for side in sides), *neither]
    return alt.Color(f"{field}:N").scale(
        domain=domain, range=[*(SIDES[side] for side in sides), GREY, PALE][: len(domain)]
    )


def by_verdict(table: pd.DataFrame, sides: Sequence[str]) -> tuple[Any, Any]:
    """Colour and shape for the column `verdict` of these rows of a `Standings.table`, in its own words.

    `sides`, such as "better" and "worse", lie towards the bottom of the chart and towards its top.
    """
    # The legend names both sides even if nobody is on one, so that their absence can be seen.
    unused = [
        {"verdict": verdict_in_words(side), "code": side, "side": side, "severity": SEVERITY.index(side)}
        for side in sides
        if side not in set(table["side"])
    ]
    kinds = pd.DataFrame([*table.drop_duplicates("verdict").to_dict("records"), *unused])
    kinds = kinds.sort_values(["severity", "verdict"])
    colours, shapes = [], []
    for code, side, leaning in kinds[["code", "side", "leaning"]].to_numpy():
        if side:
            colours.append(SIDES[side])
            shapes.append("triangle-up" if side == sides[1] else "triangle-down")
        elif leaning:
            colours.append(LEANINGS[leaning])
            shapes.append("diamond")
        else:
            colours.append(GREY if code == NO_CLEAR_GAP else PALE)
            shapes.append("circle" if code == NO_CLEAR_GAP else "square")
    words = list(kinds["verdict"])
    colour = alt.Color("verdict:N").scale(domain=words, range=colours)
    return colour, alt.Shape("verdict:N").scale(domain=words, range=shapes)


def against_equality(
    table: pd.DataFrame, x: Any, y: Any, written: str
) -> tuple[Any, dict[str, pd.DataFrame]]:
    """A spec and its data: `table` is provider, x and y, drawn over the line on which the two are equal."""
    _, first, second = table.columns
    tips = ["provider:N", *(alt.Tooltip(f"{name}:Q", format=written) for name in (first, second))]
    points = source("providers").mark_circle(opacity=0.6).encode(x, y, tooltip=tips)
    line = source("equal").mark_line(color=GREY, strokeDash=[4, 4], strokeWidth=1).encode(x, y)
    ends = table[first].agg(["min", "max"]).to_numpy()
    data = {"providers": table, "equal": pd.DataFrame({first: ends, second: ends})}
    return line + points + ring_chosen("providers", x, y), data


def specification(chart: Any, validate: bool = False) -> dict[str, Any]:
    """Vega-Lite that fits the width which the page gives it. Only single and layered charts can."""
    spec = chart.to_dict(validate=validate)
    spec.pop("$schema", None)
    spec["params"] = [*spec.get("params", []), {"name": "chosen", "value": None}]
    fit = {"type": "fit-x", "contains": "padding"}
    return {"height": 320, **spec, "autosize": fit, "config": CONFIG}


def standalone(chart: Chart, chosen: str | None = None) -> Any:
    """A report's chart as an Altair chart that holds its own data."""
    datasets = {name: json.loads(frame.to_json(orient="records")) for name, frame in chart.data.items()}
    title = alt.Title(chart.title, subtitle=textwrap.wrap(chart.reading, 110), anchor="start")
    spec = chart.spec.properties(datasets=datasets, title=title, width=640, config=CONFIG)
    return spec.add_params(alt.param(name="chosen", value=chosen or ""))


# Volumes that span more than this factor are drawn on a logarithmic axis.
WIDE = 12
MOST_LABELS = 12
# Triangles and diamonds cover less than circles of the same size.
LARGER = 2


def funnel_plot(
    marks: pd.DataFrame,
    limits: pd.DataFrame,
    middle: float,
    titles: tuple[str, str],
    colour: Any,
    shape: Any,
    scaled_to: pd.DataFrame | None = None,
) -> tuple[alt.LayerChart, dict[str, pd.DataFrame]]:
    """A spec and its data. The axes make room for the limits `scaled_to`, which by default are those drawn.

    marks   provider, volume, value, the columns of `colour` and `shape`, and `apart`: how far out a provider
            is if it deserves a label, and otherwise NaN
    limits  volume, lower, upper, and whether the curve is `dashed`
    """
    scaled_to = limits if scaled_to is None else scaled_to
    volumes = scaled_to["volume"]
    # The limits of the smallest providers could dwarf every result, so the axis follows typical ones.
    typical = scaled_to[volumes >= marks["volume"].quantile(0.25)]
    ends = np.concatenate([marks["value"], typical["lower"], typical["upper"], [middle]])
    margin, logarithmic = 0.05 * np.ptp(ends), bool(volumes.max() > WIDE * volumes.min())
    x = alt.X("volume:Q", title=titles[0]).axis(format=",~r", tickCount=6, labelSeparation=8)
    x = x.scale(type="log" if logarithmic else "linear", domain=[volumes.min(), volumes.max()], nice=False)
    y = alt.Y("value:Q", title=titles[1]).scale(domain=[ends.min() - margin, ends.max() + margin], nice=False)
    size = max(10, min(60, 8000 // max(len(marks), 1)))
    tips = [
        alt.Tooltip(f"{name}:Q", title=title, format=",.3~r")
        for name, title in zip(("volume", "value"), titles, strict=True)
    ]
    points = source("providers").mark_point(filled=True, opacity=0.85)
    points = points.encode(
        x=x,
        y=y,
        color=colour,
        shape=shape,
        size=alt.condition("datum.out", alt.value(LARGER * size), alt.value(size)),
        tooltip=[alt.Tooltip("provider:N"), alt.Tooltip(colour.shorthand), *tips],
    )
    curves = [
        source("limits")
        .transform_filter(alt.FieldEqualPredicate(field="dashed", equal=dashed))
        .transform_fold(["lower", "upper"])
        .mark_line(color=INK, strokeWidth=1, strokeDash=[5, 4] if dashed else [1, 0], clip=True)
        .encode(x=x, y=y, detail="key:N")
        for dashed in map(bool, limits["dashed"].unique())
    ]
    # On a phone, a label to the right of its mark would run off the chart.
    room = {True: 130, False: alt.expr("min(130, width - scale('x', datum.volume))")}
    labels = [
        source("labels")
        .transform_filter(alt.FieldEqualPredicate(field="left", equal=left))
        .mark_text(
            align="right" if left else "left", dx=-8 if left else 8, fontSize=11, color=INK, limit=room[left]
        )
        .encode(x=x, y=y, text="name:N")
        for left in (False, True)
    ]
    centre = source("middle").mark_rule(color=PALE, strokeWidth=2).encode(y=y)
    data = {
        "labels": _labelled(marks, logarithmic),
        "providers": marks.drop(columns="apart").assign(out=marks["apart"].notna()),
        "limits": limits[["dashed", "volume", "lower", "upper"]],
        "middle": pd.DataFrame({"value": [middle]}),
    }
    return alt.layer(centre, *curves, points, *labels, ring_chosen("providers", x, y)), data


def _labelled(marks: pd.DataFrame, logarithmic: bool) -> pd.DataFrame:
    """The furthest out, leaving out any whose label would cover another's."""
    across = np.log(marks["volume"]) if logarithmic else marks["volume"]
    x, y = ((each - each.min()) / (each.max() - each.min() + 1e-300) for each in (across, marks["value"]))
    kept: list[int] = []
    for row in marks["apart"].dropna().sort_values(ascending=False, kind="stable").index[: 3 * MOST_LABELS]:
        reach = 0.012 * min(len(marks["provider"][row]), 20) + 0.02
        if (
            len(kept) < MOST_LABELS
            and not ((abs(x[kept] - x[row]) < reach) & (abs(y[kept] - y[row]) < 0.04)).any()
        ):
            kept.append(row)
    return marks.assign(name=marks["provider"], left=x > 0.75).loc[kept, ["name", "volume", "value", "left"]]
