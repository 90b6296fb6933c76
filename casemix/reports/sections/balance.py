"""How close the weights bring providers to the target."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import pandas as pd

from casemix.methods.core.fit import NEGLIGIBLE
from casemix.reports import charts
from casemix.reports.blocks import Block, CaseMix, Chart, Section, Text
from casemix.reports.profiles import case_mix
from casemix.reports.results import Results
from casemix.reports.standings import Standings, all_standings

STAGES = ["Before weighting", "After weighting"]


def sections(results: Results) -> Iterator[Section]:
    for standings in all_standings(results):
        mix = case_mix(standings)
        if mix is None or np.isnan(mix.after).all():
            continue
        table = standings.table
        before, after = table["imbalance_before"].median(), table["imbalance_after"].median()
        lead = (
            f"The typical provider's largest gap from the target is {before:.2f} standard deviations before "
            f"weighting, and {after:.2f} after."
        )
        if table["basis"].isin(["mixed", "model"]).any():
            lead += " A model adjusts for the gaps that remain."
        blocks: list[Block] = [Text(lead), _chart(standings, mix)]
        if mix.omitted:
            blocks.append(
                Text(
                    f"Another {mix.omitted:,} columns, with smaller gaps, are in the balance table.", "aside"
                )
            )
        yield Section("Are the patients comparable?", blocks, standings.measure.name, standings.target)


def _chart(standings: Standings, mix: CaseMix) -> Chart:
    keys = [f"c{k}" for k in range(len(mix.columns))]
    names = pd.DataFrame({"key": keys, "label": mix.columns["label"]})
    gaps = [mix.own / 100 - mix.columns["target"].to_numpy(), mix.after / 100]
    summary = pd.concat(
        names.assign(
            stage=stage, gap=np.nanmedian(np.abs(gap), axis=0), most=np.nanquantile(np.abs(gap), 0.9, axis=0)
        )
        for stage, gap in zip(STAGES, gaps, strict=True)
    )
    each = pd.DataFrame(mix.after, columns=keys).assign(provider=standings.table["provider"])
    x = alt.X("gap:Q", title="Gap, in standard deviations")
    y = alt.Y("label:N", title=None, sort=None)
    offset = alt.YOffset("stage:N").scale(domain=STAGES)
    colour = alt.Color("stage:N").scale(domain=STAGES, range=[charts.PALE, charts.INK]).legend(columns=1)
    shape = alt.Shape("stage:N").scale(domain=STAGES, range=["square", "circle"]).legend(columns=1)
    base = charts.source("summary").encode(x=x, y=y, yOffset=offset, color=colour)
    tips = [
        alt.Tooltip("label:N"),
        alt.Tooltip("stage:N"),
        alt.Tooltip("gap:Q", format=".2f"),
        alt.Tooltip("most:Q", format=".2f"),
    ]
    chosen = (
        charts.ring_chosen("each", x, y)
        .mark_point(size=70, strokeWidth=2, color=charts.INK, opacity=1)
        .transform_fold(keys)
        .transform_filter("isValid(datum.value)")
        .transform_calculate(gap="abs(datum.value) / 100")
        .transform_lookup("key", from_=alt.LookupData(alt.NamedData("names"), "key", ["label"]))
    )
    spec = alt.layer(
        base.mark_rule(opacity=0.8).encode(x2="most:Q"),
        base.mark_point(filled=True, size=55, opacity=1).encode(shape=shape, tooltip=tips),
        charts.source("line").mark_rule(color=charts.INK, strokeDash=[5, 4]).encode(x=x),
        chosen,
    )
    reading = (
        "Each mark is the typical provider's gap on one characteristic, and its line reaches the gap that "
        "nine in ten providers are within. Left of the dashed line is close. Rings show the chosen provider "
        "after weighting."
    )
    data = {"summary": summary, "each": each, "names": names, "line": pd.DataFrame({"gap": [NEGLIGIBLE]})}
    return Chart(
        "Balance before and after weighting", reading, spec.properties(height=24 * len(keys)), data, "balance"
    )
