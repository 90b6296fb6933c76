"""The tolerances that tuning tried, and balance against effective sample size over penalties."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Table, Text
from casemix.reports.standings import Standings


def blocks(standings: Standings) -> Iterator[Block]:
    results, view = standings.results, (standings.measure.name, standings.target)
    if results.has("penalty_curve"):
        curve = results.table("penalty_curve", outcome=view[0], target=view[1])
        if curve["imbalance_removed"].notna().any():
            yield _curve(curve)
    if results.has("tuning") and len(tried := results.main("tuning", *view)):
        yield Text(
            f"Weights may miss the target by {tried['tolerance'][tried['chosen']].item():g} standard "
            "deviations. That tolerance was chosen, without looking at outcomes, as the one whose balance "
            "holds up best on new samples of the same patients."
        )
        yield Table(
            "The tolerances tried",
            tried.assign(tolerance=tried["tolerance"].map("{:g}".format)),
            [
                Field("tolerance", "Tolerance", "number"),
                Field("imbalance", "Imbalance on new samples", "number"),
                Field("ess", "Mean effective patients", "number"),
                Field("solved", "Providers that meet it", "count"),
            ],
            folded=True,
        )


def _curve(curve: pd.DataFrame) -> Chart:
    base = charts.source("curve").encode(
        x=alt.X("ess_share:Q", title="Effective patients, as a share of all")
        .axis(format=".0%", tickCount=6)
        .scale(zero=False, padding=24),
        y=alt.Y("imbalance_removed:Q", title="Imbalance removed")
        .axis(format=".0%")
        .scale(zero=False, padding=18),
    )
    tips = [
        alt.Tooltip("penalty:Q"),
        alt.Tooltip("imbalance_removed:Q", title="imbalance removed", format=".1%"),
        alt.Tooltip("ess:Q", title="mean effective patients", format=",.1f"),
    ]
    # Small penalties give nearly the same weights, and their labels would overlap.
    spaced = curve["ess_share"].diff().fillna(1) > 0.08 * (
        curve["ess_share"].max() - curve["ess_share"].min()
    )
    labels = curve["penalty"].map("{:g}".format).where(spaced, "")
    spec = alt.layer(
        base.mark_line(),
        base.mark_point(filled=True, size=70, opacity=1).encode(tooltip=tips),
        base.mark_text(dx=6, dy=-10, align="left", color=charts.INK).encode(text="label:N"),
    )
    return Chart(
        "Balance against effective patients",
        "Each mark is one penalty on uneven weights. Higher is better balanced, and further right is more "
        "precise. A good penalty is near the bend.",
        spec.properties(height=260),
        {"curve": curve[["penalty", "imbalance_removed", "ess", "ess_share"]].assign(label=labels)},
    )
