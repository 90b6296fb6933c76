"""Who is probably in the top or the bottom fifth, and the contrasts that the study names."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Table, Text
from casemix.reports.sections.findings import LEVEL
from casemix.reports.sentences import chance_in_words
from casemix.reports.standings import ON_REQUEST, Standings, extrapolated, supported_first

LIKELY = 0.5
FEWEST = 5


def blocks(standings: Standings) -> Iterator[Block]:
    table = standings.table
    if "chance_top" in table and table["chance_top"].count() >= FEWEST:
        yield from _fifths(standings)
    if "place" in table and table["place"].count() > 1:
        yield _ranges(standings)
    if standings.results.has("contrasts"):
        yield _contrasts(standings)


def _fifths(standings: Standings) -> Iterator[Block]:
    table, names = standings.table, ("best", "worst") if standings.measure.better else ("lowest", "highest")
    test = standings.overall("equality")
    if test is not None and test["p_value"] > LEVEL:
        yield Text(
            "There is no clear evidence that providers differ, so nobody is named as likely to be at either "
            "end. Any order among them may be chance.",
            "lead",
        )
        return
    top, bottom = table["chance_top"] > LIKELY, table["chance_bottom"] > LIKELY
    if not (top | bottom).any():
        yield Text(
            f"No provider is more likely than not to be in the {names[0]} fifth, or in the {names[1]}.",
            "lead",
        )
        return
    yield Text(
        f"More likely than not to be in the {names[0]} fifth: {count(int(top.sum()), 'provider')}. "
        f"In the {names[1]} fifth: {int(bottom.sum()):,}.",
        "lead",
    )
    rows = table[top | bottom].assign(lean=table["chance_bottom"] - table["chance_top"])
    rows = supported_first(standings, rows.sort_values("lean", kind="stable"))
    yield Table(
        "The providers likely to be at either end",
        rows.assign(**{name: rows[name].map(chance_in_words) for name in ("chance_top", "chance_bottom")}),
        [
            Field("provider", "Provider", "provider"),
            Field("chance_top", f"Chance of the {names[0]} fifth", "percent"),
            Field("chance_bottom", f"Chance of the {names[1]} fifth", "percent"),
            Field("place", "Likely rank (range)", "count", ("place_lower", "place_upper")),
            Field("rank", "By the method (cautious range)", "count", ("rank_lower", "rank_upper")),
            Field(
                "rank", "By the method (strict range)", "count", ("simultaneous_lower", "simultaneous_upper")
            ),
        ],
        "A provider about which nothing was known would have a 20% chance of each. Chances and likely ranks "
        "come from the best estimates. The last two columns assume nothing about the spread of providers: a "
        f"cautious range holds one true rank with {standings.confidence} confidence, and the strict ones "
        "hold all at once.",
        folded=True,
        on_request=ON_REQUEST,
    )


def _ranges(standings: Standings) -> Chart:
    table = standings.table[["provider", "place", "place_lower", "place_upper"]].astype({"place": float})
    table = table.rename(columns=lambda name: name.replace("place", "rank"))
    first = "best" if standings.measure.better else "lowest"
    x = alt.X("rank:Q", title=f"Providers, from the {first}").axis(labels=False, ticks=False, grid=False)
    y = alt.Y("rank:Q", title="Rank").scale(
        domain=[0.5, int(table["rank"].count()) + 0.5], reverse=True, nice=False, zero=False
    )
    base = charts.source("ranks").encode(x=x.scale(nice=False, zero=False, padding=6))
    spec = alt.layer(
        base.mark_rule(color=charts.GREY, opacity=0.5).encode(y="rank_lower:Q", y2="rank_upper:Q"),
        base.mark_circle(color=charts.INK, size=20).encode(y=y, tooltip=["provider:N", "rank:Q"]),
        charts.ring_chosen("ranks", x, y),
    )
    reading = "Each dot is a provider's rank, and its line spans the ranks that the data leave plausible."
    return Chart("Ranks and their ranges", reading, spec, {"ranks": table}, "ranks")


def _contrasts(standings: Standings) -> Table:
    measure, providers = standings.measure, standings.table
    table = standings.results.main("contrasts", measure.name, standings.target)
    doubtful = set(providers["provider"][extrapolated(providers)])
    either = table["provider"].isin(doubtful) | table["other"].isin(doubtful)
    verdicts = np.select(
        [table["difference"].isna(), table["lower"] > 0, table["upper"] < 0],
        ["Not both estimated", "The first is higher", "The first is lower"],
        "No clear gap",
    )
    kind, units = measure.gap_kind, measure.with_unit(", in {}")
    return Table(
        "Chosen pairs",
        table.assign(
            verdict=pd.Series(verdicts) + np.where(either, " (extrapolated)", ""),
            held=either & (standings.target != "system"),
        ),
        [
            Field("provider", "Provider", "provider"),
            Field("other", "Against", "provider"),
            Field("difference", f"Difference ({standings.confidence} interval)", kind, ("lower", "upper")),
            Field("p_value", "p", "p"),
            Field("verdict", "Reading"),
        ],
        f"The first provider's result less the second's, on the same patients{units}. "
        "No allowance is made for the number of pairs.",
        on_request=ON_REQUEST,
    )
