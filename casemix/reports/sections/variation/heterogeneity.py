"""The test of variation, its size, and results with the noise taken out."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import pandas as pd

from casemix.reports import charts
from casemix.reports.blocks import Answers, Block, Chart, Field, Table, Text
from casemix.reports.formats import formatted
from casemix.reports.results import Measure, Results
from casemix.reports.sections.findings import differences
from casemix.reports.standings import Standings, all_standings, lacking

# The usual line for comparing one provider with another.
RELIABLE = 0.7


def blocks(results: Results, measure: Measure, target: str) -> Iterator[Block]:
    view = {"outcome": measure.name, "target": target}
    if not results.has("heterogeneity") or not len(found := results.table("heterogeneity", **view)):
        return
    (standings,) = (
        each for each in all_standings(results) if (each.measure, each.target) == (measure, target)
    )
    spread, overall = found.iloc[0], standings.overall("equality")
    answers = [("More than chance?", *differences(standings))]
    if overall is not None and pd.notna(overall.get("spread_upper")):
        answers.append(_size(overall, "spread", standings))
    elif not standings.smoothed and spread["tau_upper"] > 0:
        answers.append(_size(spread, "tau", standings))
    if "reliability" in spread:
        answers.append(_reliability(spread["reliability"]))
    yield Answers(answers)
    yield Text(
        "Real differences may come from care, or from differences between patients that were not recorded.",
        "aside",
    )
    if results.has("shrunken"):
        table = results.table("shrunken", **view).merge(
            standings.table[["provider", "estimate"]], on="provider"
        )
        unlike = standings.table["provider"][lacking(standings.table)]
        if len(table := table[~table["provider"].isin(unlike)].dropna()):
            yield shrinkage_chart(table[["provider", "estimate", "shrunken"]], measure)
    if results.has("permutations") and len(shuffles := results.table("permutations", **view)):
        yield _shuffles(shuffles["q"].to_numpy(), spread["q"])
    if "q" in spread:
        yield _details(spread, measure)


def _size(row: pd.Series, name: str, standings: Standings) -> tuple[str, str, str]:
    spread, lower, upper = row[name], row[f"{name}_lower"], row[f"{name}_upper"]
    show = standings.measure.show_gap
    text = (
        "That is how far a provider's true result typically lies from the average "
        f"({standings.confidence} interval: {show(lower).split()[0]} to {show(upper)})."
    )
    return "By how much?", show(spread), text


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
    label = seen.mark_text(color=charts.INK, dy=-8, fontSize=12).encode(
        y=alt.value(0), text=alt.value("Actual")
    )
    return Chart(
        "A cross-check: the method's results against chance",
        f"Patients were dealt to providers at random {len(q):,} times, and all results worked out again. "
        "The bars show the spreads that chance alone gave. The further the line is to their right, the surer "
        "it is that providers differ.",
        (bars + seen.mark_rule(color=charts.INK, strokeWidth=2) + label).properties(height=180),
        {
            "bars": pd.DataFrame({"low": edges[:-1], "high": edges[1:], "shuffles": counts}),
            "seen": pd.DataFrame({"low": [observed]}),
        },
    )


def shrinkage_chart(table: pd.DataFrame, measure: Measure, name: str = "Best estimate") -> Chart:
    axis, scale = alt.Axis(format=measure.axis_format), alt.Scale(zero=False)
    x = alt.X("estimate:Q", title="Result by the method", axis=axis, scale=scale)
    y = alt.Y("shrunken:Q", title=name, axis=axis, scale=scale)
    return Chart(
        "Results with chance taken out",
        f"Each dot is a provider. Its {name.lower()} is pulled towards the average, most where it rests on "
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
        "The cross-check in detail",
        pd.DataFrame(rows),
        [
            Field("reference", "Reference"),
            Field("p_value", "p", "p"),
            Field("tau", "Tau of the method's results", measure.kind, ("tau_lower", "tau_upper")),
        ],
        f"Cochran's Q is {formatted(spread['q'], 'number')}, from {spread['providers']:,} providers' results "
        "by the method. Those are noisier than the evidence behind the answers above, which are the ones to "
        f"quote. Before allowing for case mix, tau is {measure.show_gap(spread['raw_tau'])}.",
        folded=True,
    )
