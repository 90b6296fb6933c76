"""A regulator's ratios and bands, from the study's patients or from a file of totals."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.compare.funnel import REVERSED_CODE
from casemix.methods.compare.rules import RULES
from casemix.methods.compare.rules.standard import AS_EXPECTED, HIGHER, LOWER
from casemix.methods.compare.tables import FLAGS
from casemix.methods.core.families import better_of
from casemix.reports import charts
from casemix.reports.blocks import Answers, Block, Chart, Field, Section, Table, Text
from casemix.reports.charts import funnel_plot
from casemix.reports.results import Results

LIMITS = {
    "poisson": "A provider is higher or lower than expected if the exact 95% interval for its ratio leaves "
    "out 1. That allows for chance alone, so large providers are marked for small differences.",
    "shmi": "A provider is higher or lower than expected if its ratio is outside its 95% control limits. "
    "They allow for chance, and for the scatter among the middle four fifths of providers.",
    "mid_p": "A provider is higher or lower than expected if the mid-P 95% interval for its ratio leaves "
    "out 1.",
    "srtr_review": "The ratio is pulled towards 1, as if two more events had been both expected and seen. A "
    "provider is higher if there is over a 75% chance that its ratio is above 1.2, or over a 10% chance that "
    "it is above 2.5. It is lower if its 95% interval is below 1.",
    "srtr": "The ratio is pulled towards 1, as if two more events had been both expected and seen. A "
    "provider is higher or lower than expected if its 95% interval leaves out 1. Tier 5 stands for the "
    "fewest events, and tier 1 for the most.",
    "empirical_null": "A provider is higher or lower than expected if its ratio is outside the limits that "
    "hold 95% of ordinary providers of its size. They allow for chance, and for unexplained differences.",
}
CONTROLLED = ("shmi", "empirical_null")
# With more groups than this, only the last ones are drawn.
MOST_CHARTS = 6
MOST_UNFOLDED = 10
SUMMARY = [
    Field("group", "Comparison"),
    Field("providers", "Providers", "count"),
    Field("observed", "Observed", "count"),
    Field("expected", "Expected", "number"),
    Field("phi", "Overdispersion factor", "number"),
    Field("typical", "Typical ratio", "number"),
    Field("tau", "Spread of true log ratios", "number"),
]


def sections(results: Results) -> Iterator[Section]:
    if results.brief.totals:
        yield Section("What was found", list(_findings(results)))
        yield Section("Observed against expected", list(_blocks(results, {})))
        smoothed = results.table("smoothed_ratios")
        if len(smoothed):
            yield Section("Best estimates", list(_best_estimates(smoothed)))
    for measure in results.measures:
        ratios = results.table("ratios", outcome=measure.name)
        if len(ratios):
            blocks = [
                Text(f"{_headline(ratios)}.", "lead"),
                *map(Text, results.table("notes", outcome=measure.name, code=REVERSED_CODE)["text"]),
                *_blocks(results, {"outcome": measure.name}),
            ]
            caution = (
                "This is the rule as its regulator applies it, to each provider's own patients. It asks "
                "another question than the flags above do, and may point to other providers."
            )
            yield Section(
                "By the regulator's rule", [*blocks, Text(caution, "aside")], measure.name, "system"
            )


def news(results: Results) -> list[str]:
    """A line for each comparison, for the console."""
    if results.table("ratio_summary").empty:
        return []
    ratios, rule = results.table("ratios"), results.table("ratio_summary")["rule"].iloc[0]
    if results.brief.totals:
        lines = [f"By the {rule} rule: {_headline(ratios)}."]
        totals = results.table("excluded_totals")
        if len(totals):
            lines.append(f"Left out as no provider: {count(len(totals), 'row')}.")
        return lines
    return [
        f"{each.label}, by the {rule} rule: {_headline(own)}."
        for each in results.measures
        if len(own := results.table("ratios", outcome=each.name))
    ]


def _headline(ratios: pd.DataFrame) -> str:
    bands = ratios["band"].fillna("").value_counts()
    unbanded = f", and {bands['']:,} without a band" if "" in bands else ""
    rows = count(len(ratios), "result" if ratios["group"].count() else "provider")
    return (
        f"Of {rows}, {bands.get(HIGHER, 0):,} higher than expected, "
        f"{bands.get(LOWER, 0):,} lower, {bands.get(AS_EXPECTED, 0):,} as expected{unbanded}"
    )


def _findings(results: Results) -> Iterator[Block]:
    ratios, summary = results.table("ratios"), results.table("ratio_summary")
    rule, banded = summary["rule"].iloc[0], ratios["band"] != ""
    groups = list(ratios["group"][banded].dropna().unique())
    last = ratios[ratios["group"] == groups[-1]] if groups else ratios
    named = [
        f"{band.capitalize()}: {listing(list(rows['provider']), 4)}."
        for band in (HIGHER, LOWER)
        if len(rows := last[last["band"] == band].sort_values("ratio", ascending=band == LOWER))
    ]
    higher, lower = ((last["band"] == band).sum() for band in (HIGHER, LOWER))
    where = f" in {groups[-1]}" if groups else ""
    several = f"There are {count(len(groups), 'comparison')}, each judged apart. " if len(groups) > 1 else ""
    observed, expected = summary[["observed", "expected"]].sum()
    totals = f"{observed:,.0f} events were observed, and {expected:,.1f} expected."
    yield Answers(
        [
            ("By which rule?", rule, f"{RULES[rule]}."),
            ("On what?", count(ratios["provider"].nunique(), "provider"), several + totals),
            (f"Who stands out{where}?", f"{higher:,} higher, {lower:,} lower than expected", " ".join(named)),
            (
                "For how many can the data not say?",
                f"{(~banded).sum():,} of {len(ratios):,}",
                "The table gives the reason for each." if not banded.all() else "Every provider has a band.",
            ),
        ]
    )
    yield Text(
        "The expected counts are taken as given: totals cannot show whether the model behind them is fair. "
        "A provider that stands out deserves a closer look, but that alone proves nothing about its care.",
        "aside",
    )
    yield from (Text(text, "warning") for text in results.table("notes", warning=True)["text"].unique()[:3])


def _blocks(results: Results, view: dict[str, str]) -> Iterator[Block]:
    ratios, limits, summary = (
        results.table(name, **view) for name in ("ratios", "ratio_limits", "ratio_summary")
    )
    rule = summary["rule"].iloc[0]
    # A regulator's totals are of bad events.
    better = "lower" if results.brief.totals else better_of(summary.iloc[0].to_dict())
    direction = f" A {better} ratio is better." if better else ""
    yield Text(f"The rule is {rule}. {LIMITS[rule]}{direction}")
    if not ratios["group"].count():
        yield funnel_chart(rule, ratios, limits, better)
    else:
        groups = list(limits["group"].unique())
        if len(groups) > MOST_CHARTS:
            yield Text(
                f"The last {MOST_CHARTS} of {len(groups):,} comparisons are drawn; the table has all.",
                "aside",
            )
        for group in groups[::-1][:MOST_CHARTS]:
            own, curves = (each[each["group"] == group] for each in (ratios, limits))
            yield funnel_chart(rule, own, curves, better, group)
    yield _table(rule, ratios)
    spread = {"tau": np.sqrt(summary["tau2"]), "typical": np.exp(summary["centre"])}
    yield Table("All providers together", summary.assign(**spread), SUMMARY, folded=True)
    left = results.table("excluded_totals", **view)
    if len(left):
        fields = [SUMMARY[0], Field("provider", "Name"), *SUMMARY[2:4], Field("reason", "Left out as")]
        yield Table("Rows that are not providers", left, fields, folded=len(left) > MOST_UNFOLDED)


def _best_estimates(smoothed: pd.DataFrame) -> Iterator[Block]:
    yield Text(
        "One period's ratio is partly luck. The best estimate of a provider's true ratio in the latest "
        "period also draws on the other providers, and on earlier periods as far as results are seen to "
        "persist. It does not change the band."
    )
    unknown = int(smoothed["estimate"].isna().sum())
    if unknown:
        yield Text(f"There is none for {count(unknown, 'provider')} with no ratio in that period.", "aside")
    fields = [
        SUMMARY[0],
        Field("provider", "Provider", "provider"),
        Field("estimate", "Best estimate (95% interval)", "number", ("lower", "upper")),
    ]
    highest_first = smoothed.sort_values(["group", "estimate"], ascending=[True, False], kind="stable")
    yield Table("Every provider's ratio in the latest period", highest_first, fields)


def _table(rule: str, ratios: pd.DataFrame) -> Table:
    if rule in CONTROLLED:
        ends = [Field("lower", "Lower limit", "number"), Field("upper", "Upper limit", "number")]
        figures = [Field("ratio", "Ratio", "number"), *ends]
    else:
        figures = [Field("ratio", "Ratio (95% interval)", "number", ("lower", "upper"))]
    fields = [
        SUMMARY[0],
        Field("provider", "Provider", "provider"),
        *SUMMARY[2:4],
        *figures,
        Field("band", "Band", order="severity"),
        Field("tier", "Tier", "count"),
    ]
    if (ratios["reason"] != "").any():
        fields.append(Field("reason", "Remark"))
    ratios = ratios.assign(severity=ratios["band"].map({HIGHER: 0, AS_EXPECTED: 1, LOWER: 2}))
    # The last comparison leads, as it does among the charts.
    keys = [ratios["band"].map({HIGHER: 0, LOWER: 1, "": 2}).fillna(3)]
    keys.append(-pd.factorize(ratios["group"])[0])
    return Table("Every provider's ratio and band", ratios.iloc[np.lexsort(keys)], fields)


def funnel_chart(
    rule: str, ratios: pd.DataFrame, limits: pd.DataFrame, better: str | None, group: str | None = None
) -> Chart:
    known = ratios[ratios["ratio"].notna()]
    value = known["observed"] / known["expected"]
    apart = (value - 1).abs().where(known["band"].isin([HIGHER, LOWER]))
    bands, colours = [HIGHER, LOWER, AS_EXPECTED], [charts.SIDES[side] for side in FLAGS[better][::-1]]
    shape = alt.Shape("band:N").scale(domain=bands, range=["triangle-up", "triangle-down", "circle"])
    spec, data = funnel_plot(
        known[["provider", "band"]].assign(volume=known["expected"], value=value, apart=apart),
        limits.assign(volume=limits["expected"], dashed=True),
        1.0,
        ("Number expected", "Observed over expected"),
        alt.Color("band:N").scale(domain=bands, range=[*colours, charts.GREY]),
        shape.legend(columns=3),
    )
    reading = (
        "Each mark is a provider. At the level line, 1, it had just the events expected. Beyond the dashed "
        "curves, the rule calls it higher or lower. They narrow because chance matters less with more events."
    )
    return Chart(f"Limits of the {rule} rule" + (f": {group}" if group else ""), reading, spec, data)
