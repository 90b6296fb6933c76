"""What, other than care, could set providers apart: timing, missing outcomes, exclusions and covariates."""

from collections.abc import Iterator

import altair as alt
import numpy as np

from casemix.common.errors import count, listing
from casemix.methods.biases.patients import MORE
from casemix.reports import charts, profiles
from casemix.reports.blocks import Answers, Block, Chart, Field, Section, Table, formatted
from casemix.reports.results import Measure, Results
from casemix.reports.standings import Standings, all_standings

TITLE = "Could the data mislead?"
MOST_DRAWN = 15
Answer = tuple[str, str]


def sections(results: Results) -> Iterator[Section]:
    if not results.checked_for_bias:
        return
    if not results.brief.has_providers:
        for measure in results.measures:
            answers = Answers(_about_patients(results, measure))
            yield Section(TITLE, [answers, *_steps(results, measure)], measure.name)
    for standings in (each for each in all_standings(results) if each.target == "system"):
        measure, items = standings.measure, [("Are outcomes missing?", *_missing(standings))]
        if results.brief.attributes:
            items.append(("Can survival decide the provider?", *_timing(results, measure)))
        blocks: list[Block] = [Answers(items + _about_patients(results, measure))]
        blocks += [*_completeness(standings), *_visits(results, measure), *_steps(results, measure)]
        yield Section(TITLE, blocks, measure.name)


def _about_patients(results: Results, measure: Measure) -> list[tuple[str, str, str]]:
    return [
        ("Does the outcome decide who is left out?", *_exclusions(results, measure)),
        ("Is a covariate suspect?", *_covariates(results, measure)),
    ]


def _missing(standings: Standings) -> Answer:
    table = profiles.completeness_of(standings)
    missing = table["missing"].sum()
    if not missing:
        return "None", "Every patient who should have this outcome has one."
    lost = " Patients who were lost to follow-up count as missing." if table["lost"].sum() else ""
    share = missing / table["patients"].sum()
    headline = f"{formatted(share, 'percent')} of them" if share >= 0.001 else "Under 0.1% of them"
    unusual = list(table["provider"][table["unusual"] == MORE])
    if unusual:
        return headline, (
            f"Unusually many are missing at {count(len(unusual), 'provider')}, left out of the average: "
            f"{listing(unusual, 4)}.{lost}"
        )
    return headline, f"No provider clearly lacks more than the others.{lost}"


def _timing(results: Results, measure: Measure) -> Answer:
    settings = results.brief.attribution
    if settings.landmark_days is not None:
        return "No", (
            f"Providers are settled by day {settings.landmark_days}, and only patients alive then are "
            "judged. Earlier deaths count against nobody."
        )
    table = results.table("immortal_time", outcome=measure.name)
    if table.empty:
        return "No", "Each patient's provider is settled before the outcome's clock starts."
    remedy = f"landmark_days = {settings.safe_landmark} would rule it out."
    affected = int(table["matters"].sum())
    if affected:
        return "Yes, and it matters", f"The timing of visits moves {count(affected, 'result')}. {remedy}"
    return "Yes, but it matters little", f"Providers see their patients at much the same time. {remedy}"


def _exclusions(results: Results, measure: Measure) -> Answer:
    table = results.table("excluded_outcomes", outcome=measure.name)
    steps = list(table["step"][table["differs"]])
    if steps:
        return "It seems to", f"Those left out differ much from those kept at: {listing(steps)}."
    if table.empty:
        return "No", "Nobody was left out."
    if not table["known"].any():
        return "The data cannot say", "Nobody who was left out has an outcome."
    return "No sign of it", "No step moves the result much, beyond what chance and case mix explain."


def _covariates(results: Results, measure: Measure) -> Answer:
    table = results.table("suspect_covariates", outcome=measure.name)
    if table.empty:
        return "None", "None all but determines the outcome, or describes providers instead of patients."
    sentences = [f"{row['covariate']} {row['problem']}." for row in table.to_dict("records")]
    return listing(list(table["covariate"].unique()), 3), " ".join(sentences)


def _completeness(standings: Standings) -> Iterator[Block]:
    table, measure = profiles.completeness_of(standings), standings.measure
    unusual = table[(table["unusual"] == MORE) & table["estimate"].notna()].head(MOST_DRAWN)
    if len(unusual):
        base = charts.source("bounds").encode(y=alt.Y("provider:N", sort=None, title=None))
        axis = alt.Axis(format=measure.axis_format, tickCount=6)

        def x(column: str) -> alt.X:
            return alt.X(f"{column}:Q", title="On all patients", axis=axis, scale=alt.Scale(zero=False))

        layers = [
            base.mark_rule(color=charts.GREY, strokeWidth=5).encode(x=x("best"), x2="worst:Q"),
            base.mark_square(color=charts.INK, size=110, opacity=1).encode(x=x("estimate")),
        ]
        if standings.average is not None:
            line = {"x": alt.datum(standings.average), "y": alt.value(0), "y2": alt.value("height")}
            layers.append(base.mark_rule(color=charts.INK, strokeDash=[4, 3]).encode(**line))
        yield Chart(
            "What the missing outcomes could hide",
            "Squares are the results as reported, and bars run from the best case to the worst, with no "
            "allowance for chance. The dashed line is the average of the other providers.",
            alt.layer(*layers).properties(height=34 * len(unusual)),
            {"bounds": unusual[["provider", "estimate", "best", "worst"]]},
        )
    if table["missing"].any() or table["incomplete_share"].any():
        low, high = (measure.show(table[fill].iloc[0]) for fill in ("low_fill", "high_fill"))
        reading = f"The two cases suppose that the result among patients with no outcome is {low}, or {high}."
        fields = profiles.fields(standings)
        yield Table("Completeness by provider", table, fields, reading, folded=not len(unusual))


def _visits(results: Results, measure: Measure) -> Iterator[Block]:
    table = results.table("immortal_time", outcome=measure.name)
    if len(table):
        fields = [
            Field("provider", "Provider", "provider"),
            Field("patients", "Patients", "count"),
            Field("joined_day", "Its patients from day", "count"),
            Field("equal_care", "Survival with equal care", "percent"),
            Field("advantage", "Against the average, in points", "points"),
            Field("verdict", "Matters"),
        ]
        table = table.assign(verdict=np.where(table["matters"], "Yes", ""))
        yield Table(
            "Immortal time by provider",
            table.sort_values("head_start", ascending=False, kind="stable"),
            fields,
            "The survival that each provider would show if all gave the same care to the same kind of "
            "patient, and differed only in when they gained and lost them.",
            folded=not table["matters"].any(),
        )


def _steps(results: Results, measure: Measure) -> Iterator[Block]:
    table = results.table("excluded_outcomes", outcome=measure.name)
    if table["known"].any():
        fields = [
            Field("step", "Step"),
            Field("excluded", "Left out", "count"),
            Field("known", "With an outcome", "count"),
            Field("among_excluded", "Among them", measure.kind),
            Field("among_kept", "Among those kept", measure.kind),
            Field("verdict", "Differs much"),
        ]
        shown = table.assign(
            step=table["step"].str.capitalize(), verdict=np.where(table["differs"], "Yes", "")
        )
        reading = "Those kept are the patients who passed that step, whatever later steps did with them."
        yield Table("The outcome among those left out", shown, fields, reading, not table["differs"].any())
