"""The test of variation, its size, and results with the noise taken out."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import pandas as pd

from casemix.reports import charts
from casemix.reports.blocks import Answers, Block, Chart, Field, Table, Text
from casemix.reports.formats import formatted, p_value
from casemix.reports.results import Measure, Results

LEVEL = 0.05
# The usual line for comparing one provider with another.
RELIABLE = 0.7


def blocks(results: Results, measure: Measure, target: str) -> Iterator[Block]:
    view = {"outcome": measure.name, "target": target}
    if not results.has("heterogeneity") or not len(found := results.table("heterogeneity", **view)):
        return
    spread = found.iloc[0]
    answers = [_reality(spread, results.public), _size(spread, measure, results.study.estimation.confidence)]
    if "reliability" in spread:
        answers.append(_reliability(spread["reliability"]))
    yield Answers(answers)
    text = "Real differences may come from care, or from differences between patients that were not recorded."
    if spread["method"] != results.study.estimation.method:
        text += f" This section uses the results of method {spread['method']}, which are not shrunken."
    yield Text(text, "aside")
    if results.has("permutations") and len(shuffles := results.table("permutations", **view)):
        yield _shuffles(shuffles["q"].to_numpy(), spread["q"])
    if results.has("shrunken"):
        estimates = results.table("estimates", **view, method=spread["method"])
        shown = [name for name in ("provider", "estimate", "extrapolated") if name in estimates]
        table = results.table("shrunken", **view).merge(estimates[shown], on="provider")
        yield from _shrunken(table, measure, hide=target != "system" and "extrapolated" in table)
    if "q" in spread:
        yield _details(spread, measure)


def _reality(spread: pd.Series, banded: bool) -> tuple[str, str, str]:
    question, real = "More than chance?", spread["p_value"] <= LEVEL
    evidence = p_value(spread["p_value"])
    if banded:
        evidence = f"p ≤ {spread['p_value']:g}" if real else f"p > {LEVEL}"
    if real:
        return question, "Yes", f"Identical providers would seldom give results this far apart ({evidence})."
    text = f"Chance could put results this far apart ({evidence}). Real gaps may be too small to see."
    return question, "No clear evidence", text


def _size(spread: pd.Series, measure: Measure, confidence: float) -> tuple[str, str, str]:
    question = "By how much?"
    if not spread["tau_upper"] > 0:
        return question, "The data cannot say", "The results agree more closely than chance should allow."
    low, high = measure.show_gap(spread["tau_lower"]), measure.show_gap(spread["tau_upper"])
    text = (
        "That is how far a provider's true result typically lies from the average "
        f"({100 * confidence:g}% interval: {low.split()[0]} to {high})."
    )
    if pd.notna(raw := spread.get("raw_tau", np.nan)):
        text += f" Before allowing for case mix it is {measure.show_gap(raw)}."
    return question, measure.show_gap(spread["tau"]), text


def _reliability(share: float) -> tuple[str, str, str]:
    verdict = "usually thought enough" if share >= RELIABLE else "too little"
    text = (
        f"For the typical provider, {share:.0%} of the variation in a result is real and the rest is chance. "
        f"That is {verdict} to rank single providers, for which {RELIABLE:.0%} is a common minimum."
    )
    return "How reliable is one result?", f"{share:.0%}", text


def _shuffles(q: np.ndarray, observed: float) -> Chart:
    counts, edges = np.histogram(q, 25)
    x = {"title": "Spread of results (Q)", "scale": alt.Scale(zero=False, padding=30)}
    bars = (
        charts.source("bars")
        .mark_rect(color=charts.PALE)
        .encode(alt.X("low:Q", **x), alt.Y("shuffles:Q", title="Shuffles"), x2="high:Q", y2=alt.datum(0))
    )
    seen = charts.source("seen").encode(x="low:Q")
    label = seen.mark_text(color=charts.ORANGE, dy=-8, fontSize=12).encode(
        y=alt.value(0), text=alt.value("Actual")
    )
    return Chart(
        "The actual spread against chance",
        f"Patients were dealt to providers at random {len(q):,} times, and all results worked out again. "
        "The bars show the spreads that chance alone gave. The further the line is to their right, the surer "
        "it is that providers differ.",
        (bars + seen.mark_rule(color=charts.ORANGE, strokeWidth=2) + label).properties(height=180),
        {
            "bars": pd.DataFrame({"low": edges[:-1], "high": edges[1:], "shuffles": counts}),
            "seen": pd.DataFrame({"low": [observed]}),
        },
    )


def _shrunken(table: pd.DataFrame, measure: Measure, hide: bool) -> Iterator[Block]:
    plotted = (table[~table["extrapolated"]] if hide else table)[["provider", "estimate", "shrunken"]]
    if len(plotted):
        yield shrinkage_chart(plotted, measure)
    yield Table(
        "Each provider's shrunken result",
        table,
        [
            Field("provider", "Provider", "provider"),
            Field("estimate", "Result", measure.kind),
            Field("reliability", "Reliability", "percent"),
            Field("shrunken", "Shrunken", measure.kind, ("shrunken_lower", "shrunken_upper")),
        ],
        "Shrunken results are closer to the truth on average, but understate a truly unusual small provider.",
        folded=True,
        on_request=("extrapolated", "Show extrapolated results") if hide else None,
    )


def shrinkage_chart(table: pd.DataFrame, measure: Measure) -> Chart:
    axis, scale = alt.Axis(format=measure.axis_format), alt.Scale(zero=False)
    x = alt.X("estimate:Q", title="Result", axis=axis, scale=scale)
    y = alt.Y("shrunken:Q", title="Shrunken result", axis=axis, scale=scale)
    return Chart(
        "Results with chance taken out",
        "Each dot is a provider. Its shrunken result is pulled towards the average, most where it rests on "
        "few patients. Dots would lie on the dashed line if results held no chance at all.",
        *charts.against_equality(table, x, y, measure.axis_format),
    )


def _details(spread: pd.Series, measure: Measure) -> Table:
    references = {"Chi-square": "chi_square_"}
    if spread["permutations"]:
        references = {f"{spread['permutations']:,} shuffles": "", **references}
    columns = ("p_value", "tau", "tau_lower", "tau_upper")
    rows = [
        {"reference": label, **{name: spread[prefix + name] for name in columns}}
        for label, prefix in references.items()
    ]
    return Table(
        "The test in detail",
        pd.DataFrame(rows),
        [
            Field("reference", "Reference"),
            Field("p_value", "p", "p"),
            Field("tau", "Standard deviation (tau)", measure.kind, ("tau_lower", "tau_upper")),
        ],
        f"Cochran's Q is {formatted(spread['q'], 'number')}, from {spread['providers']:,} providers. The "
        "first row gives the answers above. Chi-square takes the standard errors at face value.",
        folded=True,
    )
