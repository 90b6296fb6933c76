"""A time to an event: standardised curves, follow-up by provider, and whether hazards are proportional."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.compare.tables import FLAGS
from casemix.methods.core.families.time_to_event import RestrictedMean, TimeToEvent
from casemix.methods.model.timing import CLEAR
from casemix.reports import charts
from casemix.reports.blocks import CHECKS, Block, Chart, Field, Section, Table, Text, formatted, p_value
from casemix.reports.results import Brief, Measure, Results
from casemix.reports.standings import all_standings

# More lines than this are a blur, so the rest appear only when chosen.
MOST_LINES = 60


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        family, table = measure.family, results.table("follow_up", outcome=measure.name)
        if not isinstance(family, TimeToEvent) or table.empty:
            continue
        unit = _time_unit(results.brief, measure.name)
        for standings in (each for each in all_standings(results) if each.measure == measure):
            curves = results.main("survival_curves", measure.name, standings.target)
            if len(curves):
                estimates = results.main("estimates", measure.name, standings.target)
                estimates = estimates.merge(standings.table[["provider", "side"]], "left")
                chart = _curves(measure, family, curves, estimates, bool(table["competing"].any()), unit)
                yield Section("Over follow-up", [chart], measure.name, standings.target)
        horizon = f"{family.horizon:g} {unit}".strip()
        yield Section(
            "How complete is follow-up?", list(_follow_up(table, horizon)), measure.name, part=CHECKS
        )
        blocks = list(_hazards(results, measure))
        if blocks:
            yield Section("Are the differences the same at all times?", blocks, measure.name, part=CHECKS)


def _time_unit(brief: Brief, outcome: str) -> str:
    """A column of times has a unit only if [labels] gives it one."""
    asked = brief.outcomes.get(outcome)
    if asked is not None and asked.from_dates:
        return "days"
    label = brief.labels.get(asked.time or "") if asked else None
    return (label and label.unit) or ""


def _curves(
    measure: Measure,
    family: TimeToEvent,
    curves: pd.DataFrame,
    estimates: pd.DataFrame,
    competes: bool,
    unit: str,
) -> Chart:
    largest = estimates.dropna(subset="estimate").nlargest(MOST_LINES, "n")["provider"]
    flags = estimates.set_index("provider")["side"]
    sides = curves["provider"].map(flags).astype("string").str.capitalize()
    what = "Cumulative incidence" if competes else "Risk" if family.rises else "Survival"
    x = alt.X("time:Q", title=f"{unit.capitalize() or 'Time'} since the start of follow-up").scale(
        nice=False, padding=8
    )
    y = alt.Y("estimate:Q", title=what).axis(format=".0%").scale(zero=family.rises)
    base = charts.source("curves").encode(x=x, y=y)
    crowd = base.transform_filter("datum.drawn").mark_line(color=charts.PALE, strokeWidth=1, opacity=0.7)
    layers = [
        crowd.encode(detail="provider:N", tooltip=["provider:N"]),
        base.transform_filter("datum.side")
        .mark_line(strokeWidth=1.2, opacity=0.8)
        .encode(
            charts.side_colour("side", FLAGS[measure.better], []), detail="provider:N", tooltip=["provider:N"]
        ),
        charts.source("middle")
        .mark_line(color=charts.GREY, strokeWidth=3, strokeDash=[6, 3])
        .encode(x=x, y=y),
        charts.only_chosen(base).mark_line(color=charts.INK, strokeWidth=2.5),
    ]
    data = {
        "curves": curves[["provider", "time", "estimate"]].assign(
            drawn=curves["provider"].isin(largest), side=sides
        ),
        "middle": curves.groupby("time", as_index=False)["estimate"].median(),
    }
    which = (
        "a provider" if len(largest) == curves["provider"].nunique() else f"one of the {MOST_LINES} largest"
    )
    reading = (
        f"Each pale line is {which}, on the same patients, and the dashed line is the middle provider. Any "
        "coloured lines are providers that stand out. No line is shrunk, so much of their spread is "
        "chance, and a noisy line can disagree with its verdict. Choose a provider to see its line"
    )
    if isinstance(family, RestrictedMean):
        reading += ". Its result is the area under that line."
    else:
        reading += ", with the interval of its result at the end."
        data["ends"] = estimates[["provider", "lower", "upper"]].assign(time=family.horizon)
        rule = charts.only_chosen(charts.source("ends")).mark_rule(color=charts.INK, strokeWidth=2)
        layers.append(rule.encode(x=x, y=alt.Y("lower:Q", title=what), y2="upper:Q"))
    return Chart(f"{measure.label}: {what.lower()} over time", reading, alt.layer(*layers), data, "survival")


def _follow_up(table: pd.DataFrame, horizon: str) -> Iterator[Block]:
    censored, patients = int(table["censored"].sum()), int(table["n"].sum())
    if not censored:
        yield Text(f"Every patient was followed to the horizon, {horizon}, or to an event.", "lead")
        return
    low, high = (
        formatted(share, "percent") for share in (table["censored"] / table["n"]).agg(["min", "max"])
    )
    yield Text(
        f"Of {count(patients, 'patient')}, {censored:,} ({formatted(censored / patients, 'percent')}) left "
        f"follow-up before the horizon, {horizon}, with no event: from {low} to {high} by provider.",
        "lead",
    )
    yield Text(
        "These patients are censored: each counts for as long as they were followed. That is fair if, within "
        "a provider and given the covariates, those who left were no more and no less likely to have the "
        "event than those who stayed. The data cannot show whether that is so.",
        "aside",
    )
    x = (
        alt.X("n:Q", title="Patients")
        .scale(type="log", nice=False, padding=12)
        .axis(format=",~r", tickCount=6)
    )
    y = alt.Y("followed:Q", title="Followed to the horizon").axis(format=".0%").scale(domain=[0, 1])
    tips = ["provider:N", alt.Tooltip("n:Q", title="Patients"), alt.Tooltip("followed:Q", format=".0%")]
    points = charts.source("providers").mark_circle(color=charts.GREY, opacity=0.7).encode(x, y, tooltip=tips)
    yield Chart(
        "Follow-up by provider",
        "Each mark is a provider. Its height is the share of patients who would have been followed to the "
        "horizon if nobody had had an event. The lower it is, the wider the provider's interval.",
        (points + charts.ring_chosen("providers", x, y)).properties(height=240),
        {"providers": table[["provider", "n", "followed"]]},
    )
    fields = [
        Field("provider", "Provider", "provider"),
        Field("n", "Patients", "count"),
        Field("events", "Events", "count"),
        Field("competing", "Competing events", "count"),
        Field("censored", "Censored", "count"),
        Field("followed", "Followed to the horizon", "percent"),
        Field("runs_out", "Follow-up runs out at", "number"),
    ]
    if not table["competing"].any():
        table = table.drop(columns="competing")
    yield Table(
        "Each provider's follow-up, the least complete first",
        table.sort_values("followed", kind="stable"),
        fields,
        folded=True,
    )


def _hazards(results: Results, measure: Measure) -> Iterator[Block]:
    checks = results.table("hazard_checks", outcome=measure.name).dropna(subset="p_value")
    if checks.empty:
        return
    assumed = results.brief.estimation.estimator.of_hazards
    text = (
        "Hazards are proportional if a provider or a covariate multiplies the hazard by the same amount at "
        "all times. "
    )
    by_hazards = (results.table("risk_model", outcome=measure.name)["scale"] == "hazard ratio").all()
    text += (
        "Flags and best estimates assume that."
        if by_hazards
        else "These are not, so flags and best estimates are about the result at the horizon itself."
    )
    own, changing = checks["p_value"][checks["covariate"].isna()], checks.dropna().query("p_value < @CLEAR")
    doubtful = bool((own < CLEAR).any())
    for p in own:
        verdict = "contradict" if doubtful else "cast some doubt on" if p < 0.05 else "agree with"
        text += f" For providers, the data {verdict} proportional hazards ({p_value(p)})."
    if len(changing):
        text += f" The effect of {listing([*changing['covariate']])} changes over follow-up."
    text += f" Method {results.brief.estimation.method} {'assumes' if assumed else 'does not assume'} it."
    yield Text(text, "warning" if doubtful and assumed else "plain")
    yield Table(
        "Tests of proportional hazards",
        checks.assign(covariate=checks["covariate"].fillna("(providers)")),
        [
            Field("covariate", "Effect of"),
            Field("statistic", "Chi-square", "number"),
            Field("df", "Degrees of freedom", "count"),
            Field("p_value", "p", "p"),
        ],
        "A small p says that the effect changes with time. In a large study, a slight change will do.",
        folded=True,
    )
