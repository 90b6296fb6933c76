"""Balance overall and in each subgroup, before and after weighting."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.methods.core.fit import NEGLIGIBLE
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Table
from casemix.reports.sections.subgroups.labelled_tables import SubgroupTables

# Beyond this many rows, each subgroup shows only its worst columns.
MOST_ROWS = 2000
WHEN = {"before": "Before weighting", "after": "After weighting"}
FIELDS = [
    Field("label", "Subgroup"),
    Field("column", "Covariate"),
    Field("before", "Before", "number"),
    Field("after", "After", "number"),
]
READING = "Treated minus controls, in standard deviations."


def blocks(view: SubgroupTables) -> Iterator[Block]:
    if not view.results.has("subgroup_balance") or (table := view.rows("subgroup_balance")).empty:
        return
    table[list(WHEN)] = table[list(WHEN)].round(3)
    each = MOST_ROWS // table["label"].nunique()
    gap = table["after"].abs().fillna(0) * 1e3 + table["before"].abs()
    worst_before = table["before"].abs().groupby(table["label"]).rank(method="first", ascending=False) == 1
    shown = table[(gap.groupby(table["label"]).rank(method="first", ascending=False) <= each) | worst_before]
    cut = " Only each subgroup's largest differences are shown." if len(shown) < len(table) else ""
    yield _chart(shown, cut)
    if table["relaxed"].any():
        relaxed, fields = table[table["relaxed"]], [*FIELDS, Field("reason", "Why")]
        yield Table("Covariates that could not be matched exactly", relaxed, fields, READING, folded=True)
    yield Table("Balance on every covariate", shown, FIELDS, READING + cut, folded=True)


def _chart(table: pd.DataFrame, cut: str) -> Chart:
    long = table.melt(["label", "column"], list(WHEN), "when", "difference").dropna()
    long = long.assign(when=long["when"].map(WHEN), difference=long["difference"].abs())
    order = list(WHEN.values())
    dots = (
        charts.source("balance")
        .mark_circle(size=45, opacity=0.6)
        .encode(
            x=alt.X("difference:Q", title="Difference, standard deviations", axis=alt.Axis(tickCount=6)),
            y=alt.Y("label:N", sort=None, title=None, scale=alt.Scale(paddingInner=0.35)),
            yOffset=alt.YOffset("when:N", sort=order),
            color=alt.Color("when:N", scale=alt.Scale(domain=order, range=[charts.PALE, charts.INK])),
            tooltip=["column:N", "when:N", "difference:Q"],
        )
    )
    line = charts.source("line").mark_rule(color=charts.GREY, strokeDash=[4, 3]).encode(x="difference:Q")
    return Chart(
        "How alike treated patients and controls are",
        "Each dot is a covariate: the further right, the more the two groups differ in it. After weighting, "
        f"dots should lie left of the dashed line.{cut}",
        alt.layer(dots, line).properties(height=42 * table["label"].nunique()),
        {"balance": long, "line": pd.DataFrame({"difference": [NEGLIGIBLE]})},
    )
