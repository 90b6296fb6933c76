"""Every provider's result: the caterpillar plot, the table and the chosen provider's card."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Field, Profiles, Section, Table, Text
from casemix.reports.case_mix import case_mix
from casemix.reports.results import Results
from casemix.reports.standings import (
    ON_REQUEST,
    USUAL,
    Standings,
    all_standings,
    extrapolated,
    supported_first,
)


def sections(results: Results) -> Iterator[Section]:
    for standings in all_standings(results):
        view = standings.measure.name, standings.target
        if standings.target == "system":
            yield Section(
                "Every provider", [*_caterpillar(standings, standings.table), _table(standings)], *view
            )
        else:
            yield Section("Patients like these", _for_target(standings), *view)
        yield Section(
            "One provider", [Profiles(standings.table, standings.details, case_mix(standings))], *view
        )


def _for_target(standings: Standings) -> list[Block]:
    table = standings.table
    held = extrapolated(table)
    lead = (
        f"Providers with data for such patients come first: {(table['estimate'].notna() & ~held).sum():,} "
        f"of {len(table):,}."
    )
    if held.any():
        lead += f" Extrapolated results ({held.sum():,}) appear only on request, in the table."
    return [Text(lead), *_caterpillar(standings, table[~held]), _table(standings)]


def best_first(standings: Standings, table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("estimate", ascending=standings.measure.better != "higher", kind="stable")


def _table(standings: Standings) -> Table:
    # Both sorts are stable, so each group stays in order of result.
    table = supported_first(standings, best_first(standings, standings.table))
    reading = "Select a heading to sort, or a provider to see its details."
    if "rank" in table:
        first = "best" if standings.measure.better else "lowest"
        reading += f" Rank 1 is the {first}; the range holds the ranks that the data leave plausible."
    return Table(
        "Results by provider",
        table,
        [Field("provider", "Provider", "provider"), *standings.fields, Field("rests_on", "Rests on")],
        reading,
        on_request=None if standings.target == "system" else ON_REQUEST,
    )


def _caterpillar(standings: Standings, table: pd.DataFrame) -> list[Block]:
    measure, everyone = standings.measure, standings.table
    shown = best_first(standings, table.dropna(subset="estimate"))
    if shown.empty:
        return [Text("No provider has a result to plot.", "aside")]
    columns = [name for name in ("provider", "estimate", "lower", "upper", "raw", "verdict") if name in table]
    # Rows stay in the order of other charts, so that the page stores shared columns once.
    place = pd.Series(range(len(shown)), shown.index)
    data = (everyone if len(shown) == len(everyone) else shown)[columns].assign(place=place)
    size = max(6, min(70, 6000 // len(shown)))
    order = "best to worst" if measure.better else "lowest to highest"
    x = alt.X("place:Q", title=f"Providers, from {order} result").axis(labels=False, ticks=False, grid=False)
    x = x.scale(domain=[-1, len(shown)], nice=False)
    y = alt.Y("estimate:Q", title="Result").axis(format=measure.axis_format).scale(zero=False)
    verdicts = [standings.flags[0].capitalize(), standings.flags[1].capitalize(), USUAL]
    verdicts += ["No interval"] if shown["lower"].isna().any() else []
    colour = alt.Color("verdict:N").scale(
        domain=verdicts, range=[charts.BLUE, charts.ORANGE, charts.GREY, charts.PINK]
    )
    down, up = "triangle-down", "triangle-up"
    shapes = [up, down] if measure.better == "higher" else [down, up]
    shape = alt.Shape("verdict:N").scale(domain=verdicts, range=[*shapes, "circle", "square"])
    tips = [
        alt.Tooltip(f"{name}:Q", format=measure.axis_format) for name in ("estimate", "lower", "upper", "raw")
    ]
    base = charts.source("providers").encode(x=x)
    layers = [base.mark_rule(opacity=0.4).encode(y="lower:Q", y2="upper:Q", color=colour.legend(None))]
    reading = f"Each solid mark is a provider's result, and its line the {standings.confidence} interval."
    if shown["raw"].notna().any():
        layers.insert(0, base.mark_point(size=size / 2, strokeWidth=1, color=charts.AMBER).encode(y="raw:Q"))
        reading += " The open amber circle is its raw result, before adjustment."
    if standings.average is not None:
        layers.append(
            charts.source("average").mark_rule(color=charts.INK, strokeDash=[5, 4]).encode(y="average:Q")
        )
        reading += " The dashed line is the average."
    marks = base.encode(y=y, color=colour, shape=shape, tooltip=[alt.Tooltip("provider:N"), *tips])
    flagged = alt.FieldOneOfPredicate(field="verdict", oneOf=verdicts[:2])
    layers.append(marks.mark_point(filled=True, size=size, opacity=1))
    layers.append(
        marks.encode(color=colour.legend(None), shape=shape.legend(None))
        .transform_filter(flagged)
        .mark_point(filled=True, size=max(40, 2.5 * size), opacity=1)
    )
    layers.append(charts.ring_chosen("providers", x, y))
    reading += " Neighbours cannot be told apart, so the order is not a ranking."
    frames = {"providers": data, "average": pd.DataFrame({"average": [standings.average]}, dtype=float)}
    spec = alt.layer(*layers).resolve_scale(color="independent", shape="independent").properties(height=380)
    return [Chart(f"{measure.label}, on the same patients", reading, spec, frames, "providers")]
