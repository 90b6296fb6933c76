"""The same providers by the other methods that the study asked for."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.methods.standardize.estimators import METHODS
from casemix.reports import charts
from casemix.reports.blocks import Block, Bullets, Chart, Field, Section, Table, Text
from casemix.reports.results import Measure, Results


def sections(results: Results) -> Iterator[Section]:
    main, *others = results.study.estimation.methods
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
    yield Text(
        f"The rest of this report uses {main}. Where methods disagree about a provider, its result depends "
        "on assumptions that its own patients cannot check."
    )
    yield Bullets("The methods", [f"{name}: {METHODS[name]}." for name in methods])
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


def _scatter(measure: Measure, pair: pd.DataFrame, main: str, other: str) -> Chart:
    x, y = (
        channel(f"{column}:Q", title=f"By {name}").axis(format=measure.axis_format).scale(zero=False)
        for channel, column, name in ((alt.X, "main", main), (alt.Y, "other", other))
    )
    reading = "Each dot is a provider. On the dashed line the two methods agree."
    return Chart(
        f"{other} against {main}", reading, *charts.against_equality(pair, x, y, measure.axis_format)
    )
