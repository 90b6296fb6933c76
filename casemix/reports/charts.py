"""What all charts share: colours, named data, and the mark on the chosen provider."""

import json
import textwrap
from collections.abc import Sequence
from typing import Any

import altair as alt
import pandas as pd

from casemix.reports.blocks import Chart

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
# Blue always means better than expected, and orange worse. Green and pink are lower and higher, where neither
# is better. Anything else is drawn in ink, grey or the colours of `PALETTE`.
SIDES = {"better": BLUE, "worse": ORANGE, "lower": GREEN, "higher": PINK}
PALETTE = ["#1b2733", "#882255", "#999933", "#8d7fd1", "#7a5c3e", "#6b7785"]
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
    """Vega-Lite, as wide as its place on the page. Charts are single or layered: only those stretch."""
    spec = chart.to_dict(validate=validate)
    spec.pop("$schema", None)
    spec["params"] = [*spec.get("params", []), {"name": "chosen", "value": None}]
    fit = {"type": "fit-x", "contains": "padding"}
    return {"height": 320, **spec, "width": "container", "autosize": fit, "config": CONFIG}


def standalone(chart: Chart, chosen: str | None = None) -> Any:
    """A report's chart as an Altair chart that holds its own data."""
    datasets = {name: json.loads(frame.to_json(orient="records")) for name, frame in chart.data.items()}
    title = alt.Title(chart.title, subtitle=textwrap.wrap(chart.reading, 110), anchor="start")
    spec = chart.spec.properties(datasets=datasets, title=title, width=640, config=CONFIG)
    return spec.add_params(alt.param(name="chosen", value=chosen or ""))
