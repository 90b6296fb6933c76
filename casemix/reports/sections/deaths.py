"""Deaths beside readmissions, so that no hospital looks good because its patients died."""

from collections.abc import Iterator

import altair as alt

from casemix.common.errors import count
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Section, Table, Text
from casemix.reports.results import Results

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
    for measure in results.measures:
        if len(results.table("readmission_deaths", outcome=measure.name)):
            yield Section("Deaths beside readmissions", list(_deaths(results, measure.name)), measure.name)


def _deaths(results: Results, outcome: str) -> Iterator[Block]:
    table = results.table("readmission_deaths", outcome=outcome)
    days = results.brief.outcomes[outcome].readmitted_days
    episodes, readmitted, died = table[["episodes", "readmitted", "died_after"]].sum()
    yield Text(
        f"Of {episodes:,} episodes, {readmitted / episodes:.1%} were followed by a readmission within {days} "
        f"days, and {died / episodes:.1%} by a death with no readmission. These figures leave out "
        f"{count(table['died_in_episode'].sum(), 'episode')} in which the patient died."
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
        "A patient who has died cannot be readmitted, so a provider at the top left may look better than it "
        "is. Larger points have more episodes. These rates are not adjusted for case mix.",
        points + charts.ring_chosen("providers", x, y),
        {"providers": table[["provider", "episodes", "readmission", "death"]]},
    )
    first = table.sort_values(["many_deaths", "death"], ascending=False, kind="stable")
    yield Table("Deaths and readmissions by provider", first, DEATHS, folded=not table["many_deaths"].any())
