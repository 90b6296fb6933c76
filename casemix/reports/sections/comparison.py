"""The same providers by the other methods that the study asked for."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.standardize.estimators import ESTIMATORS
from casemix.reports import charts
from casemix.reports.blocks import Block, Bullets, Chart, Field, Section, Table, Text
from casemix.reports.results import Measure, Results


def sections(results: Results) -> Iterator[Section]:
    main, *others = results.brief.estimation.methods
    for measure in results.measures if others else ():
        for target in results.targets:
            table = results.table("estimates", outcome=measure.name, target=target)
            if table["method"].nunique() > 1:
                blocks = list(_blocks(measure, table, main))
                yield Section("Do other methods agree?", blocks, measure.name, target)


def _blocks(measure: Measure, table: pd.DataFrame, main: str) -> Iterator[Block]:
    methods = list(table["method"].unique())
    wide = table.pivot(index="provider", columns="method", values="estimate")
    wide = wide.loc[table["provider"].unique(), methods]
    widths = (table["upper"] - table["lower"]).groupby(table["method"]).median()
    summary = pd.DataFrame(
        {
            "method": methods,
            "estimated": wide.count().to_numpy(),
            "gap": wide.sub(wide[main], axis="index").abs().median().to_numpy(),
            "width": widths[methods].to_numpy(),
        }
    )
    yield Text(_verdict(table, wide, main), "lead")
    yield Text(
        "Best estimates and verdicts do not depend on the method. Where methods disagree about a provider, "
        "its result depends on assumptions that its own patients cannot check."
    )
    yield Bullets("The methods", [f"{name}: {ESTIMATORS[name].description}." for name in methods])
    yield Table(
        "How they compare",
        summary.assign(gap=summary["gap"].mask(summary["method"] == main)),
        [
            Field("method", "Method"),
            Field("estimated", "Providers with a result", "count"),
            Field("gap", f"Typical gap from {main}", measure.kind),
            Field("width", "Typical width of interval", measure.kind),
        ],
        "A narrower interval is not a better one: it may leave out a bias.",
    )
    for other in wide.columns.drop(main):
        pair = pd.DataFrame({"main": wide[main], "other": wide[other]})
        if pair.notna().all(axis="columns").any():
            yield _scatter(measure, pair.reset_index(), main, other)
    fields = [Field("provider", "Provider", "provider"), *(Field(m, m, measure.kind) for m in methods)]
    yield Table("Each provider by each method", wide.reset_index(), fields, folded=True)


def _verdict(table: pd.DataFrame, wide: pd.DataFrame, main: str) -> str:
    """Two methods disagree about a provider if each one's result lies outside the other's interval."""
    lower, upper = (
        table.pivot(index="provider", columns="method", values=end).loc[wide.index]
        for end in ("lower", "upper")
    )
    others = wide.drop(columns=main)
    compared = others.notna().any(axis="columns") & wide[main].notna()
    if not compared.any():
        return "The data cannot say: no provider has a result by two methods."
    beyond = others.lt(lower[main], axis="index") | others.gt(upper[main], axis="index")
    apart = beyond & (lower.gt(wide[main], axis="index") | upper.lt(wide[main], axis="index"))[others.columns]
    total, names = count(int(compared.sum()), "provider"), list(wide.index[apart.any(axis="columns")])
    if not names:
        return f"Yes. For none of {total} does another method's result clearly differ from that of {main}."
    answer = "Mostly" if len(names) <= 0.1 * compared.sum() else "No"
    return (
        f"{answer}. For {len(names):,} of {total}, another method's result and that of {main} each lie "
        f"outside the other's interval: {listing(names, 5)}."
    )


def _scatter(measure: Measure, pair: pd.DataFrame, main: str, other: str) -> Chart:
    x, y = (
        channel(f"{column}:Q", title=f"By {name}").axis(format=measure.axis_format).scale(zero=False)
        for channel, column, name in ((alt.X, "main", main), (alt.Y, "other", other))
    )
    reading = "Each dot is a provider. On the dashed line the two methods agree."
    return Chart(
        f"{other} against {main}", reading, *charts.against_equality(pair, x, y, measure.axis_format)
    )
