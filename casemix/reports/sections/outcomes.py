"""The scorecard: a row a provider and a column an outcome, with the composite and the cases sent in."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.compare.provider_tests import SIGNALS
from casemix.reports.blocks import Block, Field, Section, Table, Text, formatted
from casemix.reports.results import Results
from casemix.reports.standings import USUAL, Standings, on_all_patients

MARKS = {"better": "✓ ", "worse": "✗ ", "lower": "▼ ", "higher": "▲ "}
PROVIDER = Field("provider", "Provider", "provider")
COMPOSITE = [
    Field("score", "Composite score (interval)", "number", ("lower", "upper")),
    Field("rank", "Likely rank (range)", "count", ("rank_lower", "rank_upper")),
    Field("star_marks", "Stars"),
    Field("driver", "Driven most by"),
    Field("reweighted", "Rank under other weights"),
    Field("lacking", "Lacks"),
]
STARS = (
    "Three stars mean that the whole interval is above the average of 0, and one star that it is below. "
    "Other weights are any one weight halved or doubled. An outcome that is lacking counts as average, "
    "widens the interval and rules out three stars."
)


def sections(results: Results) -> Iterator[Section]:
    whole = on_all_patients(results)
    blocks: list[Block] = []
    if whole and len(results.all_measures) > 1:
        blocks += _scorecard(results, whole)
    blocks += _composite(results)
    if blocks:
        yield Section("Scorecard", blocks)
    if len(results.table("ascertainment")):
        yield Section("Cases sent in", [_ascertainment(results, whole)])


def _scorecard(results: Results, whole: list[Standings]) -> Iterator[Block]:
    tables = {each.measure.name: each.table.set_index("provider") for each in whole}
    sides = pd.DataFrame({name: table["side"] for name, table in tables.items()}).fillna("")
    worse, marked = (sides == "worse").sum(axis="columns"), (sides != "").sum(axis="columns")
    yield Text(
        f"Of {count(len(sides), 'provider')}, {(marked > 0).sum():,} stand out on at least one outcome, and "
        f"{(marked > 1).sum():,} on more than one. {by_chance(whole)}",
        "lead",
    )
    card = composite_scores(results).set_index("provider")[["star_marks"]].reindex(sides.index)
    fields = [PROVIDER, Field("star_marks", "Composite")]
    for k, measure in enumerate(results.all_measures):
        if measure.name in tables:
            own = tables[measure.name]
            marks = (own["side"].map(MARKS).fillna("") + own["verdict"]).mask(own["verdict"] == USUAL, "·")
            card[f"outcome {k}"] = marks.reindex(card.index).fillna("Not analysed")
        else:
            card[f"outcome {k}"] = unanalysed_in_words(results, measure.name)
        fields.append(Field(f"outcome {k}", measure.label))
    yield Table(
        "Each provider on each outcome",
        card.iloc[np.lexsort([-marked, -worse])].rename_axis("provider").reset_index(),
        fields,
        "Verdicts are on all the patients whom each outcome applies to, with the most marked first. A dot "
        "means no clear gap.",
    )


def unanalysed_in_words(results: Results, outcome: str) -> str:
    constant = results.table("unanalysed", outcome=outcome)["constant"].max()
    return "Not analysed" if pd.isna(constant) else f"{constant:g} everywhere"


def by_chance(whole: list[Standings]) -> str:
    """An outcome's flags pass a p-value of rate × flags / providers, and its alarms one of 0.002."""
    firm = []
    for standings in whole:
        inference, table = standings.results.brief.inference, standings.table
        flagged = inference.false_discovery_rate * max((table["side"] != "").sum(), 1) / len(table)
        firm.append(flagged if inference.verdict == "flags" else 1 - SIGNALS["alarm"])
    some_firm, some = 1 - np.prod(1 - np.array(firm)), 1 - SIGNALS["alert"] ** len(whole)
    return (
        f"Over {count(len(whole), 'outcome')}, chance alone gives an average provider at least one “perhaps” "
        f"up to {some:.0%} of the time, and a firm verdict up to {some_firm:.1%}."
    )


def composite_scores(results: Results) -> pd.DataFrame:
    """The table `composite`, in words."""
    table, labels = results.table("composite"), {each.name: each.label for each in results.all_measures}
    ends = [table[f"reweighted_rank_{end}"].astype("string") for end in ("lower", "upper")]
    lacking = [
        "; ".join(labels.get(name, name) for name in names.split("; "))
        for names in table["lacking"].fillna("")
    ]
    return table.assign(
        star_marks=table["stars"].map({1: "★☆☆", 2: "★★☆", 3: "★★★"}).astype("string"),
        driver=table["driver"].map(labels).astype("string"),
        reweighted=(ends[0] + " to " + ends[1]).mask(ends[0] == ends[1], ends[0]),
        lacking=pd.Series(lacking, dtype="string").replace("", pd.NA),
    )


def _composite(results: Results) -> Iterator[Block]:
    scores, weights = composite_scores(results), results.table("composite_weights")
    if scores.empty:
        return
    reading = f"A score is the weighted sum of differences from the average, and higher is better. {STARS}"
    yield Table("The composite", scores.sort_values("rank", kind="stable"), [PROVIDER, *COMPOSITE], reading)
    measures = {each.name: each for each in results.all_measures}
    described = weights.assign(
        label=[measures[name].label for name in weights["outcome"]],
        spread=[measures[name].show_gap(sd) for name, sd in weights[["outcome", "spread"]].to_numpy()],
    )
    fields = [Field("label", "Outcome"), Field("weight", "Weight", "number")]
    fields += [Field("spread", "Spread between providers"), Field("influence", "Influence", "percent")]
    reading = "An outcome's influence is its weight times its spread, as a share of the total."
    yield Table("What drives the composite", described, fields, reading)


def _ascertainment(results: Results, whole: list[Standings]) -> Table:
    table = results.table("ascertainment")
    table["judged"] = np.where(table["too_few"], "Not judged", None)
    fields = [PROVIDER, Field("cases", "Sent in", "count"), Field("expected_cases", "Expected", "count")]
    fields += [Field("share", "Case ascertainment", "percent"), Field("judged", "Consequence")]
    for k, measure in enumerate(each.measure for each in whole):
        missing = results.table("completeness", outcome=measure.name).set_index("provider")["missing_share"]
        table[f"outcome {k}"] = 1 - table["provider"].map(missing).astype(float)
        fields.append(Field(f"outcome {k}", f"Complete: {measure.label}", "percent"))
    reading = "The cases that each provider sent in, and the share of those whose outcome is recorded."
    return Table("Case ascertainment and completeness", table.sort_values("share"), fields, reading)


def ascertainment_sentence(results: Results, provider: str) -> str:
    """Addressed to the provider."""
    rows = results.table("ascertainment", provider=provider).dropna(subset="share").to_dict("records")
    return "".join(
        f"You sent in {row['cases']:,} cases, which is {formatted(row['share'], 'percent')} of the "
        f"{row['expected_cases']:,.0f} expected."
        for row in rows
    )
