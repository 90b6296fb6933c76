"""The answer, the forest plot and the table of effects."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.errors import listing
from casemix.methods.core.fit import NEGLIGIBLE, RELAXED, SOLVED
from casemix.methods.subgroups.diagnostics import NO_OVERLAP
from casemix.methods.subgroups.subgroup_options import OVERALL
from casemix.reports import charts
from casemix.reports.blocks import Answers, Block, Chart, Field, Table, Text
from casemix.reports.formats import formatted, p_value
from casemix.reports.results import Measure
from casemix.reports.sections.subgroups.labelled_tables import SubgroupTables

DRAWN = ["label", "raw", "estimate", "lower", "upper", "simultaneous_lower", "simultaneous_upper", "status"]


def blocks(view: SubgroupTables) -> Iterator[Block]:
    table = view.rows("subgroup_effects")
    if table.empty:
        return
    overall, subgroups = table[table["subgroup"] == OVERALL], table[table["subgroup"] != OVERALL]
    yield Answers(
        [
            ("What is the effect in all patients?", *_overall(view, overall)),
            ("Does it differ between subgroups?", *_equality(view, subgroups)),
            ("Was like compared with like?", *_likeness(table)),
        ]
    )
    whom = "all of its patients" if view.settings.estimand == "ate" else "its treated patients"
    yield Text(
        f"Treated patients are those with {view.treatment}; controls are the others. The two are weighted to "
        f"have the same case-mix, and a subgroup's effect is the average over {whom}. Only the study's "
        "covariates are balanced: a difference in anything else would be mistaken for an effect.",
        "aside",
    )
    if not view.results.study.has_providers:
        yield from (Text(text, "warning") for text in _study_warnings(view))
    if table["estimate"].notna().any():
        yield forest(table, view.measure, view.settings.confidence)
    serious = table[~table["status"].isin([SOLVED, RELAXED]) | (table["imbalance"] > NEGLIGIBLE)]
    serious = table[table.index.isin(serious.index) | table["se"].isna()]
    for reason, rows in serious.groupby("reason", sort=False) if "reason" in table else ():
        yield Text(f"{listing(rows['label'].tolist())}: {reason}", "warning")
    yield _table(view, table)


def _study_warnings(view: SubgroupTables) -> list[str]:
    """With no providers, this section is the first screen."""
    notes = view.results.table("notes", warning=True, stage="biases")
    return list(notes["text"][notes["outcome"].isna() | (notes["outcome"] == view.measure.name)].unique())


def _overall(view: SubgroupTables, overall: pd.DataFrame) -> tuple[str, str]:
    if overall["estimate"].isna().all():
        if (overall["status"] == NO_OVERLAP).all():
            return "The data cannot say.", "The treated and the controls do not overlap in case mix."
        return "The data cannot say.", "No weights were found that make the two groups alike."
    row, measure = overall.iloc[0], view.measure
    size = f"{measure.show_gap(abs(row['estimate']))} {'higher' if row['estimate'] > 0 else 'lower'}"
    if pd.isna(row["lower"]):
        return "The data cannot say.", "The estimate has no interval, so it cannot be relied on."
    ends = " to ".join(formatted(row[end], measure.gap_kind) for end in ("lower", "upper"))
    sentence = f"{measure.label} is {size} with treatment ({_level(view)} interval {ends})."
    if row["status"] not in (SOLVED, RELAXED) or row["imbalance"] > NEGLIGIBLE:
        sentence += " See the warning below before relying on this."
    if row["lower"] <= 0 <= row["upper"]:
        return "No clear effect.", sentence
    direction = "higher" if row["estimate"] > 0 else "lower"
    word = direction if measure.better is None else "better" if direction == measure.better else "worse"
    return f"{word.capitalize()} with treatment.", sentence


def _equality(view: SubgroupTables, subgroups: pd.DataFrame) -> tuple[str, str]:
    test = view.rows("subgroup_equality") if view.results.has("subgroup_equality") else pd.DataFrame()
    if test.empty or pd.isna(p := test["p_value"].iloc[0]):
        return "The data cannot say.", "The test needs two different subgroups with an interval."
    tested = subgroups[subgroups["se"].notna()]
    among = "" if len(tested) == len(subgroups) else " Subgroups with no interval were not tested."
    if p >= 1 - view.settings.confidence:
        return "Not clearly.", f"Chance could explain the differences seen ({p_value(p)}).{among}"
    ends = [tested.loc[k] for k in (tested["estimate"].idxmin(), tested["estimate"].idxmax())]
    low, high = (f"{formatted(row['estimate'], view.measure.gap_kind)} ({row['label']})" for row in ends)
    return "Yes.", f"It runs from {low} to {high}, more than chance would explain ({p_value(p)}).{among}"


def _likeness(table: pd.DataFrame) -> tuple[str, str]:
    weighted = table[table["imbalance"].notna()]
    if weighted.empty:
        return "No.", "No weights make the two groups alike."
    worst = weighted.loc[weighted["imbalance"].idxmax()]
    absent = table["label"][table["imbalance"].isna()].tolist()
    more = f" No comparison was possible for: {listing(absent)}." if absent else ""
    if worst["imbalance"] < 1e-6:
        return "Where possible." if absent else "Yes.", f"Every covariate's mean is matched exactly.{more}"
    sentence = (
        f"The largest difference left is {worst['imbalance']:.2f} standard deviations ({worst['label']})"
    )
    if worst["imbalance"] <= NEGLIGIBLE:
        return "Nearly.", f"{sentence}; up to {NEGLIGIBLE} is usually harmless.{more}"
    return "Not everywhere.", f"{sentence}; more than {NEGLIGIBLE} can bias an effect.{more}"


def _level(view: SubgroupTables) -> str:
    return f"{100 * view.settings.confidence:g}%"


def forest(table: pd.DataFrame, measure: Measure, confidence: float) -> Chart:
    data = table.reindex(columns=DRAWN)
    data[DRAWN[1:-1]] *= measure.scale
    base = charts.source("effects").encode(y=alt.Y("label:N", sort=None, title=None))
    title = "Treated minus controls" + measure.with_unit(", {}")
    tips = [alt.Tooltip("label:N", title="Subgroup"), "status:N"]
    tips += [alt.Tooltip(f"{name}:Q", format=",.3~r") for name in ("estimate", "lower", "upper", "raw")]

    def x(column: str) -> alt.X:
        return alt.X(f"{column}:Q", title=title, axis=alt.Axis(tickCount=6))

    layers = [
        # Rows with no estimate keep their place.
        base.mark_point(opacity=0),
        base.mark_rule(color=charts.PALE, strokeWidth=1.5).encode(
            x=alt.datum(0), y=alt.value(0), y2=alt.value("height")
        ),
        base.mark_rule(strokeWidth=1.5).encode(x=x("simultaneous_lower"), x2="simultaneous_upper:Q"),
        base.mark_rule(strokeWidth=5).encode(x=x("lower"), x2="upper:Q"),
        base.mark_point(color=charts.GREY, size=60, opacity=1).encode(x=x("raw"), tooltip=tips),
        base.mark_square(color=charts.INK, size=110, opacity=1).encode(x=x("estimate"), tooltip=tips),
    ]
    better = measure.better
    side = f" {'Left' if better == 'lower' else 'Right'} of zero favours treatment." if better else ""
    return Chart(
        f"{measure.label}: the effect in each subgroup",
        f"Squares are the effects and rings the differences before weighting. Thick lines are "
        f"{100 * confidence:g}% intervals; thin ones are wide enough to hold for all subgroups at once, so "
        f"use them to single one out.{side}",
        alt.layer(*layers).properties(height=34 * len(data)),
        {"effects": data},
    )


def _table(view: SubgroupTables, table: pd.DataFrame) -> Table:
    fields = [
        Field("label", "Subgroup"),
        Field("n_treated", "Treated", "count"),
        Field("n_controls", "Controls", "count"),
        Field("raw", "Before weighting", view.measure.gap_kind),
        Field("estimate", f"Effect ({_level(view)} interval)", view.measure.gap_kind, ("lower", "upper")),
        Field("status", "Status"),
    ]
    reading = view.measure.with_unit("Differences are in {}. ")
    if (table["status"] == RELAXED).any():
        reading += "“Relaxed” means that some covariates could not be matched exactly; they are listed below."
    return Table("Effects", table, fields, reading.strip())
