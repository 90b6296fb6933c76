"""The drawing that every funnel shares: marks between limits, with the furthest out named."""

from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from casemix.reports import charts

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
    points = charts.source("providers").mark_point(filled=True)
    points = points.encode(
        x=x,
        y=y,
        color=colour,
        shape=shape,
        size=alt.condition("datum.out", alt.value(LARGER * size), alt.value(size)),
        tooltip=[alt.Tooltip("provider:N"), *tips],
    )
    curves = [
        charts.source("limits")
        .transform_filter(alt.FieldEqualPredicate(field="dashed", equal=dashed))
        .transform_fold(["lower", "upper"])
        .mark_line(color=charts.INK, strokeWidth=1, strokeDash=[5, 4] if dashed else [1, 0], clip=True)
        .encode(x=x, y=y, detail="key:N")
        for dashed in map(bool, limits["dashed"].unique())
    ]
    labels = [
        charts.source("labels")
        .transform_filter(alt.FieldEqualPredicate(field="left", equal=left))
        .mark_text(
            align="right" if left else "left", dx=-8 if left else 8, fontSize=11, color=charts.INK, limit=130
        )
        .encode(x=x, y=y, text="name:N")
        for left in (False, True)
    ]
    centre = charts.source("middle").mark_rule(color=charts.PALE, strokeWidth=2).encode(y=y)
    data = {
        "labels": _labelled(marks, logarithmic),
        "providers": marks.drop(columns="apart").assign(out=marks["apart"].notna()),
        "limits": limits[["dashed", "volume", "lower", "upper"]],
        "middle": pd.DataFrame({"value": [middle]}),
    }
    return alt.layer(centre, *curves, points, *labels, charts.ring_chosen("providers", x, y)), data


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
