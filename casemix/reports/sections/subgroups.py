"""Treatment effects in subgroups: the answer, the forest plot, the balance and the details."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import altair as alt
import pandas as pd

from casemix.common.conditions import describe
from casemix.common.errors import listing
from casemix.methods.core.fit import NEGLIGIBLE, RELAXED, SOLVED
from casemix.methods.subgroups.diagnostics import NO_OVERLAP
from casemix.methods.subgroups.subgroup_options import METHODS, OVERALL
from casemix.reports import charts
from casemix.reports.blocks import (
    Answers,
    Block,
    Bullets,
    Chart,
    Field,
    Section,
    Table,
    Text,
    formatted,
    p_value,
)
from casemix.reports.results import Measure, Results
from casemix.study.analyses import Subgroups


@dataclass(frozen=True)
class SubgroupTables:
    results: Results
    settings: Subgroups
    measure: Measure

    @property
    def treatment(self) -> str:
        settings = self.settings
        if settings.label:
            return settings.label
        if settings.providers:
            return f"care at provider {listing(settings.providers)}"
        if settings.providers_where:
            return f"care at a provider whose {describe(settings.providers_where)}"
        return f"{settings.treatment}{f' = {listing(settings.treated)}' if settings.treated else ''}"

    @cached_property
    def labels(self) -> dict[str, str]:
        names = self.results.table("subgroup_effects", outcome=self.measure.name)["subgroup"].unique()
        given = {name: group.label for name, group in self.settings.groups.items()} | {
            OVERALL: "All patients"
        }
        labels = {name: given.get(name) or name for name in names}
        # A chart would draw two subgroups with one label on one line.
        return labels if len(set(labels.values())) == len(labels) else {name: name for name in names}

    def rows(self, table: str, method: str | None = None) -> pd.DataFrame:
        """For the main method, unless another is named. Subgroups gain a `label`."""
        frame = self.results.table(table, outcome=self.measure.name, method=method or self.settings.method)
        return frame.assign(label=frame["subgroup"].map(self.labels)) if "subgroup" in frame else frame


DRAWN = ["label", "raw", "estimate", "lower", "upper", "simultaneous_lower", "simultaneous_upper", "status"]


def _effects(view: SubgroupTables) -> Iterator[Block]:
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
    if not view.results.brief.has_providers:
        yield from (Text(text, "warning") for text in _study_warnings(view))
    if table["estimate"].notna().any():
        yield forest(table, view.measure, view.settings.confidence)
    serious = table[~table["status"].isin([SOLVED, RELAXED]) | (table["imbalance"] > NEGLIGIBLE)]
    serious = table[table.index.isin(serious.index) | table["se"].isna()]
    for reason, rows in serious.groupby("reason", sort=False):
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
    test = view.rows("subgroup_equality")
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


# Beyond this many rows, each subgroup shows only its worst columns.
MOST_ROWS = 2000
WHEN = {"before": "Before weighting", "after": "After weighting"}
FIELDS = [
    Field("label", "Subgroup"),
    Field("column", "Covariate"),
    Field("before", "Before", "number"),
    Field("after", "After", "number"),
]
READING = "Treated minus controls, in standard deviations."


def _arm_balance(view: SubgroupTables) -> Iterator[Block]:
    table = view.rows("subgroup_balance")
    if table.empty:
        return
    table[list(WHEN)] = table[list(WHEN)].round(3)
    each = MOST_ROWS // table["label"].nunique()
    gap = table["after"].abs().fillna(0) * 1e3 + table["before"].abs()
    worst_before = table["before"].abs().groupby(table["label"]).rank(method="first", ascending=False) == 1
    shown = table[(gap.groupby(table["label"]).rank(method="first", ascending=False) <= each) | worst_before]
    cut = " Only each subgroup's largest differences are shown." if len(shown) < len(table) else ""
    yield _chart(shown, cut)
    if table["relaxed"].any():
        relaxed, fields = table[table["relaxed"]], [*FIELDS, Field("reason", "Why")]
        yield Table("Covariates that could not be matched exactly", relaxed, fields, READING, folded=True)
    yield Table("Balance on every covariate", shown, FIELDS, READING + cut, folded=True)


def _chart(table: pd.DataFrame, cut: str) -> Chart:
    long = table.melt(["label", "column"], list(WHEN), "when", "difference").dropna()
    long = long.assign(when=long["when"].map(WHEN), difference=long["difference"].abs())
    order = list(WHEN.values())
    dots = (
        charts.source("balance")
        .mark_circle(size=45, opacity=0.6)
        .encode(
            x=alt.X("difference:Q", title="Difference, standard deviations", axis=alt.Axis(tickCount=6)),
            y=alt.Y("label:N", sort=None, title=None, scale=alt.Scale(paddingInner=0.35)),
            yOffset=alt.YOffset("when:N", sort=order),
            color=alt.Color("when:N", scale=alt.Scale(domain=order, range=[charts.PALE, charts.INK])),
            tooltip=["column:N", "when:N", "difference:Q"],
        )
    )
    line = charts.source("line").mark_rule(color=charts.GREY, strokeDash=[4, 3]).encode(x="difference:Q")
    return Chart(
        "How alike treated patients and controls are",
        "Each dot is a covariate: the further right, the more the two groups differ in it. After weighting, "
        f"dots should lie left of the dashed line.{cut}",
        alt.layer(dots, line).properties(height=42 * table["label"].nunique()),
        {"balance": long, "line": pd.DataFrame({"difference": [NEGLIGIBLE]})},
    )


def _details(view: SubgroupTables) -> Iterator[Block]:
    yield _precision(view)
    if len(view.settings.methods) > 1 and not view.results.public:
        yield _other_methods(view)
    if len(view.results.table("subgroup_bandwidths")):
        yield _bandwidths(view)
    yield Bullets("Method, definitions and notes", list(_notes(view)), folded=True)


def _precision(view: SubgroupTables) -> Table:
    table, kind = view.rows("subgroup_effects"), view.measure.gap_kind
    fields = [
        Field("label", "Subgroup"),
        Field("treated_mean", "Treated, weighted", view.measure.kind),
        Field("control_mean", "Controls, weighted", view.measure.kind),
        Field(
            "estimate", "Effect (simultaneous interval)", kind, ("simultaneous_lower", "simultaneous_upper")
        ),
        Field("bootstrap", "Effect (bootstrap interval)", kind, ("bootstrap_lower", "bootstrap_upper")),
        Field("ess_treated", "Effective treated", "count"),
        Field("ess_controls", "Effective controls", "count"),
    ]
    if table["bootstrap_lower"].count():
        table = table.assign(bootstrap=table["estimate"])
    reading = "Uneven weights make patients count for fewer. The effective number says for how many."
    return Table("Weighted outcomes and other intervals", table, fields, reading, folded=True)


def _other_methods(view: SubgroupTables) -> Table:
    table = pd.concat([view.rows("subgroup_effects", method) for method in view.settings.methods])
    table = table.assign(imbalance=table["imbalance"].round(3)).sort_index(kind="stable")
    fields = [
        Field("label", "Subgroup"),
        Field("method", "Method"),
        Field("estimate", "Effect (interval)", view.measure.gap_kind, ("lower", "upper")),
        Field("imbalance", "Largest difference left", "number"),
        Field("status", "Status"),
    ]
    reading = "Where methods disagree, prefer one that leaves small differences between the groups."
    return Table("The same effects by other methods", table, fields, reading, folded=True)


def _bandwidths(view: SubgroupTables) -> Table:
    table = view.rows("subgroup_bandwidths", "kgsbps")
    fields = [
        Field("bandwidth", "Bandwidth", "number"),
        Field("features", "Features", "number"),
        Field("trace_share", "Share of the kernel", "percent"),
        Field("overall", "Largest difference overall", "number"),
        Field("in_subgroups", "Mean difference in subgroups", "number"),
        Field("chosen", "Chosen"),
    ]
    table = table.assign(features=table["features"].astype(str), chosen=table["chosen"].map({True: "yes"}))
    return Table("How kgsbps chose its bandwidth", table, fields, folded=True)


def _notes(view: SubgroupTables) -> Iterator[str]:
    method = view.settings.method
    yield f"Weights: {METHODS[method]} ({method}). Intervals allow for the weights having been estimated."
    for name, group in view.settings.groups.items():
        yield f"{view.labels.get(name, name)}: {describe(group.where)}."
    for note in view.results.table("notes", stage="subgroups", outcome=view.measure.name).to_dict("records"):
        patients = note["patients"]
        yield note["text"] + ("" if pd.isna(patients) else f" Patients: {formatted(patients, 'count')}.")


def sections(results: Results) -> Iterator[Section]:
    settings = results.brief.subgroups
    if settings is None or results.table("subgroup_effects").empty:
        return
    for measure in results.measures:
        view = SubgroupTables(results, settings, measure)
        blocks = [*_effects(view), *_arm_balance(view), *_details(view)]
        yield Section(f"The effect of {view.treatment} in subgroups", blocks, measure.name)
