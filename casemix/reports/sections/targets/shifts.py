"""How results and ranks move from one target to another: Table 4 and Figure A2 of the targeted paper."""

from collections.abc import Iterator, Sequence

import altair as alt
import pandas as pd

from casemix.errors import count
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Table, Text
from casemix.reports.naming import target_in_words
from casemix.reports.standings import ON_REQUEST, Standings, lacking, supported_first

NOISE = "Ranks also move by chance, since each target leans on different patients."


def blocks(standings: Standings, peers: Sequence[Standings]) -> Iterator[Block]:
    """`peers` are the same outcome on every target, the whole cohort first."""
    if standings.target != "system":
        yield from _against_system(standings, peers[0])
    elif len(peers) > 1:
        yield Text(
            "A provider that does well on the average patient may not on a particular kind. Choose a target "
            "at the top of the page to see every provider on those patients."
        )
        yield _overview(peers)
        yield from _pairs(standings)


def _overview(peers: Sequence[Standings]) -> Table:
    results, rows = peers[0].results, []
    for each in peers:
        table = each.table
        held, missing = int(lacking(table).sum()), int(table["best"].isna().sum())
        who = target_in_words(results.study, each.target) or "The whole cohort."
        rows.append((results.targets[each.target], who, len(table) - held - missing, held, missing))
    return Table(
        "The study's targets",
        pd.DataFrame(rows, columns=["target", "who", "supported", "held", "missing"]),
        [
            Field("target", "Target"),
            Field("who", "Who"),
            Field("supported", "Providers with such patients", "count"),
            Field("held", "Without, so extrapolated", "count"),
            Field("missing", "No result, or withheld" if results.public else "No result", "count"),
        ],
    )


def _pairs(standings: Standings) -> Iterator[Block]:
    results = standings.results
    if results.has("shift_summary") and len(
        table := results.table("shift_summary", outcome=standings.measure.name)
    ):
        yield Table(
            "How far ranks move between targets",
            table.assign(**{side: table[side].map(results.targets) for side in ("target", "other_target")}),
            [
                Field("target", "From"),
                Field("other_target", "To"),
                Field("providers", "Ranked on both", "count"),
                Field("moved", "Move far", "count"),
                Field("moved_by_noise", "Would by chance", "count"),
                Field("same_quintile", "Stay in their fifth", "count"),
                Field("end_to_end", "Go from end to end", "count"),
            ],
            f"Far is a tenth of the list or more. {NOISE} Only movement well beyond that suggests that the "
            "best provider depends on the patient.",
        )


def _against_system(standings: Standings, system: Standings) -> Iterator[Block]:
    results = standings.results
    keys = {"outcome": standings.measure.name, "target": "system", "other_target": standings.target}
    summary = results.table("shift_summary", **keys) if results.has("shift_summary") else pd.DataFrame()
    ranked = len(summary) and summary["providers"][0] > 1
    if ranked:
        row = summary.iloc[0]
        # Runs that did not look for specialties compared the method's ranks.
        ranks = "the likely ranks" if results.has("specialties") else "ranks by the method's own results"
        yield Text(
            f"Going from all patients to these, {row['moved']:,} of {count(row['providers'], 'provider')} "
            f"move by a tenth of the list or more. Chance would move about {row['moved_by_noise']:,.0f}.",
            "lead",
        )
        yield Text(f"{NOISE} These are {ranks}, extrapolated ones too.", "aside")
    yield from _scatter(standings, system)
    if ranked:
        yield _quintiles(standings, results.table("shift_quintiles", **keys))
        yield _ranks(standings, results.table("rank_shifts", **keys))


def _scatter(standings: Standings, system: Standings) -> Iterator[Block]:
    """Results rather than ranks, which could not be drawn with their ranges."""
    table, measure = standings.table, standings.measure
    overall = table["provider"].map(system.table.set_index("provider")["best"])
    # Hidden rows are blanked rather than dropped, so that the page stores the shared columns once.
    data = table[["provider"]].assign(overall=overall, here=table["best"].mask(lacking(table)))
    if (shown := len(data.dropna())) < 2:
        return
    x = alt.X("overall:Q", title="On all patients").scale(zero=False, padding=12)
    y = alt.Y("here:Q", title="On these patients").scale(zero=False, padding=12)
    x, y = x.axis(format=measure.axis_format, tickCount=6), y.axis(format=measure.axis_format)
    tips = [
        alt.Tooltip("provider:N"),
        alt.Tooltip("overall:Q", title="All patients", format=measure.axis_format),
        alt.Tooltip("here:Q", title="These patients", format=measure.axis_format),
    ]
    marks = charts.source("providers").mark_point(filled=True, size=max(8, min(60, 8000 // shown)))
    yield Chart(
        "All patients, and these patients",
        f"Each mark is the {'best estimate' if standings.smoothed else 'result'} of a provider that has such "
        "patients. If providers kept their order, the marks would rise in one line from left to right.",
        alt.layer(marks.encode(x=x, y=y, tooltip=tips), charts.ring_chosen("providers", x, y)),
        {"providers": data},
    )


def _quintiles(standings: Standings, cells: pd.DataFrame) -> Table:
    ends = ("Best", "Worst") if standings.measure.better else ("Lowest", "Highest")
    names = dict(enumerate([ends[0], "2nd", "3rd", "4th", ends[1]], 1))
    table = cells.pivot(index="quintile", columns="other_quintile", values="providers")
    return Table(
        "From fifth to fifth",
        table.rename(index=names, columns=names).reset_index(),
        [Field("quintile", "On all patients"), *(Field(name, name, "count") for name in names.values())],
        "Rows are fifths of the list on all patients, and columns are fifths on these patients. "
        "Providers on the diagonal stay where they were.",
    )


def _ranks(standings: Standings, shifts: pd.DataFrame) -> Table:
    return Table(
        "Each provider's two ranks",
        supported_first(standings, shifts.sort_values("other_rank", kind="stable")),
        [
            Field("provider", "Provider", "provider"),
            Field("rank", "On all patients (range)", "count", ("rank_lower", "rank_upper")),
            Field("other_rank", "On these (range)", "count", ("other_rank_lower", "other_rank_upper")),
        ],
        "Where the two ranges overlap, the data do not show that the provider's place has changed.",
        folded=True,
        on_request=ON_REQUEST,
    )
