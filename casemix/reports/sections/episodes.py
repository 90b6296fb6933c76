"""How stays became episodes, what was recorded on them, and deaths beside readmissions."""

from collections.abc import Iterator

import altair as alt

from casemix.errors import count
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Section, Table, Text
from casemix.reports.results import Results

FLOW = [Field("step", "Step"), Field("excluded", "Stays", "count"), Field("stays", "Remaining", "count")]
CONDITIONS = [
    Field("index", "Index"),
    Field("condition", "Condition"),
    Field("weight", "Points"),
    Field("share", "Present in", "percent"),
    Field("covariate", "Covariate"),
]
DEPTH = [
    Field("provider", "Provider"),
    Field("role", "File"),
    Field("rows", "Rows", "count"),
    Field("diagnoses", "Diagnoses a row", "number"),
    Field("elsewhere", "Elsewhere", "number"),
]
DEATHS = [
    Field("provider", "Provider", "provider"),
    Field("episodes", "Episodes", "count"),
    Field("readmission", "Readmitted", "percent"),
    Field("death", "Died without readmission", "percent"),
    Field("either", "Either", "percent"),
    Field("died_in_episode", "Deaths in hospital", "count"),
    Field("remark", "Deaths are"),
]


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures if results.has("readmission_deaths") else ():
        if len(results.table("readmission_deaths", outcome=measure.name)):
            yield Section("Deaths beside readmissions", list(_deaths(results, measure.name)), measure.name)
    if results.has("stay_flow"):
        yield Section("From stays to episodes", list(_flow(results)))
    if results.has("comorbidity_counts"):
        yield Section("Comorbidities", list(_comorbidities(results)))


def _deaths(results: Results, outcome: str) -> Iterator[Block]:
    table, days = (
        results.table("readmission_deaths", outcome=outcome),
        results.study.outcomes[outcome].readmitted_days,
    )
    total = table[["episodes", "readmitted", "died_after", "died_in_episode"]].sum()
    yield Text(
        f"Of {total['episodes']:,} episodes, "
        f"{total['readmitted'] / total['episodes']:.1%} were followed by a "
        f"readmission within {days} days, "
        f"and {total['died_after'] / total['episodes']:.1%} by a death with no "
        f"readmission. Left out are {count(total['died_in_episode'], 'episode')} in which the patient died."
    )
    table = table.assign(
        readmission=table["readmitted"] / table["episodes"],
        death=table["died_after"] / table["episodes"],
        either=(table["readmitted"] + table["died_after"]) / table["episodes"],
        remark=table["many_deaths"].map({True: "Unusually many", False: ""}),
    )
    x = alt.X("readmission:Q", title="Readmitted", axis=alt.Axis(format="%"))
    y = alt.Y("death:Q", title="Died without readmission", axis=alt.Axis(format="%"))
    tips = [
        "provider:N",
        "episodes:Q",
        *(alt.Tooltip(f"{n}:Q", format=".1%") for n in ("readmission", "death")),
    ]
    points = charts.source("providers").mark_circle(color=charts.GREY, opacity=0.6)
    points = points.encode(x, y, size=alt.Size("episodes:Q", legend=None), tooltip=tips)
    yield Chart(
        "Does a low readmission rate go with more deaths?",
        "A patient who has died cannot be readmitted, "
        "so a provider at the top left may look better than it is. "
        "Larger points have more episodes. These rates are not adjusted for case mix.",
        points + charts.ring_chosen("providers", x, y),
        {"providers": table[["provider", "episodes", "readmission", "death"]]},
    )
    first = table.sort_values(["many_deaths", "death"], ascending=False, kind="stable")
    yield Table("Deaths and readmissions by provider", first, DEATHS, folded=not table["many_deaths"].any())


def _flow(results: Results) -> Iterator[Block]:
    flow = results.table("stay_flow")
    read, episodes = flow["stays"].iloc[[0, -1]]
    yield Text(
        f"{count(read, 'stay')} made {count(episodes, 'episode')} of care. A patient's stays are one episode "
        "if they share a day, or if the next begins at another provider on the day after a discharge. Where "
        "this report counts patients, it counts episodes, "
        "and its intervals allow for a patient having several."
    )
    flow = flow.assign(step=flow["step"].str.capitalize())
    reading = "Every stay in the input is either part of an episode or left out for one of these reasons."
    yield Table("From the file to episodes", flow, FLOW, reading)


def _comorbidities(results: Results) -> Iterator[Block]:
    settings, found = results.study.comorbidity, results.table("comorbidity_counts")
    assert settings is not None
    start = (
        "admission, and from the episode's secondary diagnoses" if results.study.stays else "the index date"
    )
    yield Text(
        f"Conditions come from the {settings.lookback_days} days before {start}. A severe form replaces the "
        "mild one, and scores have no points for age."
    )
    found = found.assign(
        index=found["index"].str.capitalize(),
        share=found["rows"] / found["total"],
        weight=found["weight"].astype(str),
    )
    yield Table("How common is each condition?", found, CONDITIONS, folded=True)
    if results.has("coding_depth") and len(deep := results.table("coding_depth", unusual=True)):
        reading = "Recording more diagnoses makes patients look sicker, which lowers an adjusted rate."
        yield Table("Providers that record far more diagnoses than others", deep, DEPTH, reading)
