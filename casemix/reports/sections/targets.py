"""What each target asks of the data, and how ranks hold up on it and between targets."""

from collections.abc import Iterator, Sequence

import altair as alt
import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.reports import charts
from casemix.reports.blocks import CAUSES, CHECKS, Block, Chart, Field, Section, Table, Text
from casemix.reports.naming import target_in_words
from casemix.reports.results import Results
from casemix.reports.sections.findings import LEVEL
from casemix.reports.standings import (
    ON_REQUEST,
    Standings,
    all_standings,
    chance_in_words,
    extrapolated,
    lacking,
    supported_first,
)

LIKELY = 0.5
FEWEST = 5


def _ranking(standings: Standings) -> Iterator[Block]:
    table = standings.table
    if table["chance_top"].count() >= FEWEST:
        yield from _fifths(standings)
    if table["place"].count() > 1:
        yield _ranges(standings)
    if len(standings.results.table("contrasts")):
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


NOISE = "Ranks also move by chance, since each target leans on different patients."


def _shifts(standings: Standings, peers: Sequence[Standings]) -> Iterator[Block]:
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
        who = target_in_words(results.brief, each.target) or "The whole cohort."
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
    table = results.table("shift_summary", outcome=standings.measure.name)
    if len(table):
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
    summary = results.table("shift_summary", **keys)
    ranked = len(summary) and summary["providers"][0] > 1
    if ranked:
        row = summary.iloc[0]
        # Runs that did not look for specialties compared the method's ranks.
        ranks = "the likely ranks" if results.sought_specialties else "ranks by the method's own results"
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
    shown = len(data.dropna())
    if shown < 2:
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


MOST_BARS = 6


def _null_cases(standings: Standings) -> Iterator[Block]:
    results, table = standings.results, standings.table
    lacking = table["null_case_columns"]
    if not lacking.any():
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


def _balance_cost(standings: Standings) -> Iterator[Block]:
    results, view = standings.results, (standings.measure.name, standings.target)
    curve = results.table("penalty_curve", outcome=view[0], target=view[1])
    if curve["imbalance_removed"].notna().any():
        yield _curve(curve)
    tried = results.main("tuning", *view)
    if len(tried):
        yield Text(
            f"Weights may miss the target by {tried['tolerance'][tried['chosen']].item():g} standard "
            "deviations. That tolerance was chosen, without looking at outcomes, as the one whose balance "
            "holds up best on new samples of the same patients."
        )
        yield Table(
            "The tolerances tried",
            tried.assign(tolerance=tried["tolerance"].map("{:g}".format)),
            [
                Field("tolerance", "Tolerance", "number"),
                Field("imbalance", "Imbalance on new samples", "number"),
                Field("ess", "Mean effective patients", "number"),
                Field("solved", "Providers that meet it", "count"),
            ],
            folded=True,
        )


def _curve(curve: pd.DataFrame) -> Chart:
    base = charts.source("curve").encode(
        x=alt.X("ess_share:Q", title="Effective patients, as a share of all")
        .axis(format=".0%", tickCount=6)
        .scale(zero=False, padding=24),
        y=alt.Y("imbalance_removed:Q", title="Imbalance removed")
        .axis(format=".0%")
        .scale(zero=False, padding=18),
    )
    tips = [
        alt.Tooltip("penalty:Q"),
        alt.Tooltip("imbalance_removed:Q", title="imbalance removed", format=".1%"),
        alt.Tooltip("ess:Q", title="mean effective patients", format=",.1f"),
    ]
    # Small penalties give nearly the same weights, and their labels would overlap.
    spaced = curve["ess_share"].diff().fillna(1) > 0.08 * (
        curve["ess_share"].max() - curve["ess_share"].min()
    )
    labels = curve["penalty"].map("{:g}".format).where(spaced, "")
    spec = alt.layer(
        base.mark_line(),
        base.mark_point(filled=True, size=70, opacity=1).encode(tooltip=tips),
        base.mark_text(dx=6, dy=-10, align="left", color=charts.INK).encode(text="label:N"),
    )
    return Chart(
        "Balance against effective patients",
        "Each mark is one penalty on uneven weights. Higher is better balanced, and further right is more "
        "precise. A good penalty is near the bend.",
        spec.properties(height=260),
        {"curve": curve[["penalty", "imbalance_removed", "ess", "ess_share"]].assign(label=labels)},
    )


def sections(results: Results) -> Iterator[Section]:
    for standings in all_standings(results):
        peers = [each for each in all_standings(results) if each.measure == standings.measure]
        topics = [
            ("Who is near the top, or the bottom?", _ranking(standings), CAUSES),
            ("Does the best provider depend on the patient?", _shifts(standings, peers), CAUSES),
            ("Which kinds of patient do providers lack?", _null_cases(standings), CHECKS),
            ("What balance costs", _balance_cost(standings), CHECKS),
        ]
        for title, found, part in topics:
            blocks = list(found)
            if blocks:
                yield Section(title, blocks, standings.measure.name, standings.target, part)
