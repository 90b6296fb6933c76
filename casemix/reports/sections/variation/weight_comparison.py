"""What each kind of weights gains in balance, and loses in precision."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import pandas as pd

from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Table, Text
from casemix.reports.results import Measure, Results

KINDS = {
    "study": "This study's weights",
    "balancing": "Balancing",
    "multinomial": "Multinomial",
    "boosted": "Boosted",
    "none": "No weights",
}


def blocks(results: Results, measure: Measure, target: str) -> Iterator[Block]:
    if not results.has("weight_comparison"):
        return
    table = results.table("weight_comparison", outcome=measure.name, target=target)
    if not len(table) or table["imbalance_reduction"].isna().all():
        return
    table = table.assign(kind=table["weights"].map(KINDS), label=list(map(_label, table.to_dict("records"))))
    estimates = results.table("estimates", outcome=measure.name, target=target, method=table["method"][0])
    yield from _in_words(table, "model_adjustment" in estimates and bool(estimates["model_adjustment"].any()))
    yield _tradeoff(table)
    yield Table(
        "Each kind of weights",
        table,
        [
            Field("label", "Weights"),
            Field("imbalance", "Mahalanobis distance", "number"),
            Field("imbalance_reduction", "Imbalance removed", "percent"),
            Field("bias_reduction", "Bias removed", "percent"),
            Field("design_effect", "Design effect", "number"),
            Field("ess", "Effective patients", "count"),
            Field("providers", "Providers", "count"),
        ],
        "Imbalance is the mean distance from a provider's case mix to that of all patients. Bias is the part "
        "of it that predicts the outcome. A design effect of 2 is like having half as many patients.",
        folded=True,
    )


def _label(row: dict[Any, Any]) -> str:
    if pd.notna(row["penalty"]):
        return f"Balancing, penalty {row['penalty']:g}"
    if pd.notna(row["truncation"]):
        return f"Multinomial, truncated at {row['truncation']:.0%}"
    return KINDS[row["weights"]]


def _in_words(table: pd.DataFrame, modelled: bool) -> Iterator[Block]:
    rest = " Its outcome model adjusts for the bias that they leave." if modelled else ""
    for own in table[table["weights"] == "study"].to_dict("records"):
        yield Text(f"On their own, this study's weights {_effect(own)}.{rest}", "lead")
    if len(others := table[~table["weights"].isin(["study", "none"])]):
        best = others.loc[others["bias_reduction"].fillna(0).idxmax()].to_dict()
        yield Text(f"The fairest of the other weights ({best['label'].lower()}) {_effect(best)}.")


def _effect(row: dict[Any, Any]) -> str:
    share, kept = row["bias_reduction"], 1 / row["design_effect"]
    bias = (
        f"remove {share:z.0%} of the bias from case mix"
        if share >= 0
        else "remove none of the bias from case mix"
    )
    return f"{bias}, and keep the precision of {kept:.0%} of the patients"


def _tradeoff(table: pd.DataFrame) -> Chart:
    data = table[["label", "kind", "bias_reduction"]].assign(kept=1 / table["design_effect"])
    percent = alt.Axis(format=".0%")
    kinds = alt.Scale(domain=[kind for kind in KINDS.values() if kind in set(data["kind"])])
    points = charts.source("weights").mark_point(size=110, filled=True, opacity=0.85)
    return Chart(
        "Fairness against precision",
        "Each mark is a way to weight patients. Higher is fairer, and further right is more precise. "
        "Balancing weights move right as their penalty grows, and multinomial ones as they are truncated.",
        points.encode(
            alt.X("kept:Q", title="Precision kept", axis=percent, scale=alt.Scale(zero=False, padding=15)),
            alt.Y("bias_reduction:Q", title="Bias removed", axis=percent),
            alt.Color("kind:N", scale=kinds),
            alt.Shape("kind:N", scale=kinds),
            tooltip=alt.Tooltip("label:N", title="Weights"),
        ).properties(height=260),
        {"weights": data},
    )
