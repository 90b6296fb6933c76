"""Null cases, by provider and by column: Figure A1 and Table A5 of the targeted paper."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.errors import count
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Table, Text
from casemix.reports.standings import Standings

MOST_BARS = 6


def blocks(standings: Standings) -> Iterator[Block]:
    results, table = standings.results, standings.table
    if not results.has("null_cases", "columns") or not (lacking := table["null_case_columns"]).any():
        return
    yield Text(
        f"At {(lacking > 0).sum():,} of {count(len(table), 'provider')}, all patients are alike in some way "
        "in which the target is not: for instance, none has a condition that some of the target has. "
        "No weighting of a provider's own patients can close such a gap."
    )
    yield _by_provider(lacking)
    outcome = standings.measure.name
    columns = results.table("null_cases", outcome=outcome, target=standings.target).merge(
        results.table("columns", outcome=outcome)[["column", "level"]]
    )
    columns = columns[columns["providers"] > 0].sort_values("providers", ascending=False, kind="stable")
    share = columns["level"].notna()
    fields = [Field("column", "Characteristic"), Field("share", "Share of the target", "percent")]
    fields += [] if share.all() else [Field("mean", "Or its mean", "number")]
    yield Table(
        "Gaps by characteristic",
        columns.assign(share=columns["target_mean"].where(share), mean=columns["target_mean"].mask(share)),
        [*fields, Field("providers", "Providers with this gap", "count")],
        "A gap matters more when the characteristic is common in the target.",
    )


def _by_provider(lacking: pd.Series) -> Chart:
    top = min(int(lacking.max()), MOST_BARS - 1)
    counts = lacking.clip(upper=top).value_counts().reindex(range(top + 1), fill_value=0)
    labels = ["None", *map(str, range(1, top)), f"{top} or more" if lacking.max() > top else str(top)]
    bars = charts.source("gaps").encode(
        x=alt.X("providers:Q", title="Providers").axis(tickMinStep=1, format=",d", tickCount=6),
        y=alt.Y("gaps:N", title="Gaps", sort=None),
        tooltip=["gaps:N", "providers:Q"],
    )
    return Chart(
        "Gaps by provider",
        "Each bar counts the providers with that many gaps. The top bar is those that lack nothing.",
        bars.mark_bar(size=18).properties(height=26 * len(labels)),
        {"gaps": pd.DataFrame({"gaps": labels, "providers": counts.to_numpy()})},
    )
