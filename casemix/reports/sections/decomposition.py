"""Where the variance of an outcome comes from."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.reports import charts
from casemix.reports.blocks import Answers, Block, Bullets, Chart, Field, Section, Table, Text, p_value
from casemix.reports.results import Measure, Results

# Each component's label, its name in the literature, and what it is.
PARTS = {
    "case_mix": ("Case mix", "case mix", "Patients differ in risk, wherever they are treated."),
    "provider": (
        "Provider",
        "main provider effect",
        "Similar patients fare differently at different providers.",
    ),
    "modification": (
        "Provider, by group",
        "effect modification",
        "Which provider does best depends on the group.",
    ),
    "selection": (
        "Provider, by choice",
        "differential selection",
        "Groups tend to choose among the providers that differ most for them; if negative, least.",
    ),
    "direct": (
        "Group, same provider",
        "group direct effect",
        "Groups fare differently at the same providers.",
    ),
    "indirect": (
        "Group, by access",
        "group indirect effect",
        "Groups go to providers with different results.",
    ),
    "covariance": (
        "Group, overlap",
        "group covariance",
        "The two effects of the group add to each other; if negative, they partly cancel.",
    ),
    "residual": ("Unexplained", "residual", "Chance, and whatever was not measured."),
}
MODELS = {
    "mixed": "a mixed model",
    "fixed": "a fixed-effects model",
    "forest": "a random forest",
    "xgboost": "boosted trees",
}
# Shares below this are written as "under 0.01%".
TINY = 1e-4


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        table = results.table("decomposition", outcome=measure.name)
        if len(table):
            table = table.set_index("component").filter(PARTS, axis=0)
            yield Section(
                "Where does the variation come from?", list(_blocks(results, measure, table)), measure.name
            )


def _blocks(results: Results, measure: Measure, table: pd.DataFrame) -> Iterator[Block]:
    group, shares = results.brief.decomposition_group, table["share"]
    yield Text(_lead(shares, group), "lead")
    notes = results.table("notes", stage="decomposition", outcome=measure.name)
    yield from (Text(text, "warning") for text in notes["text"][notes["warning"]])
    if group is not None:
        yield Answers(list(_answers(measure, table, group)))
    yield shares_chart(table, results.brief.estimation.confidence)
    yield Text(
        "One patient's result is mostly chance, so a small share can still matter across many patients. "
        "Risks that were not measured count as the provider's or the group's wherever they differ.",
        "aside",
    )
    yield _detail(table)
    if not notes["warning"].all():
        yield Bullets("Notes on these figures", list(notes["text"][~notes["warning"]]), folded=True)


def _lead(shares: pd.Series, group: str | None) -> str:
    """What is unexplained is 100% less the other shares as they are written, so that the sentence adds up."""
    parts = {"case mix": shares["case_mix"], "the provider": shares["provider"]}
    if group is not None:
        parts[f"{group} in all its ways"] = shares.drop(["case_mix", "provider", "residual"]).sum()
    written = {name: round(share, 3) for name, share in parts.items()}
    named = ", ".join(f"{name} {share:z.1%}".replace(" -0.", " −0.") for name, share in written.items())
    rest = 1 - sum(written.values())
    return f"The variation from one patient to the next divides into: {named}, and unexplained {rest:.1%}."


def _answers(measure: Measure, table: pd.DataFrame, group: str) -> Iterator[tuple[str, str, str]]:
    """How far providers differ is answered once, on the first screen, so it is not asked here."""
    questions = {
        "modification": (
            f"Does the best provider depend on {group}?",
            "A provider's result for one group typically departs from its usual standing",
        ),
        "direct": (
            f"Does {group} matter at the same provider?",
            "Among similar patients, a group's result typically differs from the average",
        ),
        "indirect": (
            f"Does {group} matter through where people go?",
            "The providers that a group goes to typically move its result",
        ),
    }
    for name, (question, typical) in questions.items():
        row = table.loc[name]
        size = f"{_range(row)} of the variation"
        if _unclear(row):
            tested = f" ({p_value(row['p_value'])})" if pd.notna(row["p_value"]) else ""
            upper = (
                f" It could be up to {_share(row['share_upper'])} of the variation."
                if pd.notna(row["share_upper"])
                else ""
            )
            yield question, "No clear sign", f"The data cannot tell this from chance{tested}.{upper}"
        elif row["share"] < TINY:
            yield question, "Hardly at all", f"It accounts for {size}."
        else:
            yield (
                question,
                _share(row["share"]),
                f"{typical} by {measure.show_gap(row['variance'] ** 0.5)}: {size}.",
            )


def _unclear(row: pd.Series) -> bool:
    if pd.notna(row["share_lower"]):
        return bool(row["share_lower"] <= 0)
    return bool(row["share"] <= 0 or (pd.notna(row["mostly_noise"]) and row["mostly_noise"]))


def shares_chart(table: pd.DataFrame, confidence: float) -> Chart:
    shown = table.drop("residual").reindex(columns=["share", "share_lower", "share_upper"])
    shown = shown.assign(part=[PARTS[name][0] for name in shown.index]).reset_index(drop=True)
    part = alt.Y("part:N", sort=list(shown["part"]), title=None)
    axis = {"title": "Share of all variation", "axis": alt.Axis(format=".2~%", tickCount=5)}
    tips = [alt.Tooltip("part:N", title="Source"), alt.Tooltip("share:Q", title="Share", format=".2%")]
    spec = charts.source("parts").mark_bar(size=18).encode(x=alt.X("share:Q", **axis), y=part, tooltip=tips)
    reading = "A longer bar explains more. The unexplained share is left out. The table defines each source."
    if shown["share_lower"].count():
        line = charts.source("parts").mark_rule(color=charts.INK, strokeWidth=2)
        spec += line.encode(x=alt.X("share_lower:Q", **axis), x2="share_upper:Q", y=part)
        reading += f" Lines are {100 * confidence:g}% intervals."
    return Chart(
        "What explains the variation", reading, spec.properties(height=30 * len(shown) + 10), {"parts": shown}
    )


def _detail(table: pd.DataFrame) -> Table:
    frame = table.assign(
        part=[
            f"{PARTS[name][0]} ({PARTS[name][1]})" if name != "case_mix" else PARTS[name][0]
            for name in table.index
        ],
        meaning=[PARTS[name][2] for name in table.index],
        written=[_range(row) for _, row in table.iterrows()],
    )
    reading = f"Outcomes were predicted by {MODELS[table['model'].iloc[0]]}."
    fields = [Field("part", "Source"), Field("written", "Share"), Field("meaning", "Meaning")]
    fields += [Field("variance", "Variance", "number")]
    if table["is_corrected"].any():
        reading += " Small samples bias such figures; the last column is before that was corrected."
        fields += [Field("plug_in", "Uncorrected", "number")]
    return Table("Every source of variation", frame.reset_index(drop=True), fields, reading, folded=True)


def _range(row: pd.Series) -> str:
    if pd.isna(row["share_lower"]) or max(-row["share_lower"], row["share_upper"]) < TINY:
        return _share(row["share"])
    return f"{_share(row['share'])} ({_percent(row['share_lower'])} to {_percent(row['share_upper'])})"


def _share(value: float) -> str:
    return "under 0.01%" if abs(value) < TINY else _percent(value)


def _percent(value: float) -> str:
    """Most components are small, so they get one more decimal than the report's other percentages."""
    return f"{value:z.{2 if abs(value) < 0.01 else 1}%}".replace("-", "−")
