"""Every provider's result: the caterpillar plot, the table and the chosen provider's card."""

from collections.abc import Iterator
from dataclasses import replace

import altair as alt
import pandas as pd

from casemix.common.errors import count
from casemix.methods.compare.best_estimates import VOLUME_NOTE
from casemix.methods.compare.tables import FLAGS, NO_CLEAR_GAP
from casemix.reports import charts, profiles
from casemix.reports.blocks import Block, Chart, Field, Profiles, Section, Table, Text
from casemix.reports.profiles import case_mix
from casemix.reports.results import Results
from casemix.reports.standings import (
    ON_REQUEST,
    SEVERITY,
    Standings,
    all_standings,
    has_tests,
    lacking,
    supported_first,
)

NAME = Field("provider", "Provider", "provider")
# What a firm verdict says under each rule.
MEANINGS = {
    "flags": "by more than chance explains among this many providers",
    "limits": "by enough to lie outside the 99.8% limits for chance",
    "spread": "by enough to lie outside 99.8% limits that allow for the usual spread between providers",
}


def sections(results: Results) -> Iterator[Section]:
    for standings in all_standings(results):
        view = standings.measure.name, standings.target
        blocks = list(_standing_out(standings))
        if blocks:
            yield Section("Who stands out, and why", blocks, *view)
        if standings.target == "system":
            yield Section(
                "Every provider", [*_caterpillar(standings, standings.table), *_tables(standings)], *view
            )
        else:
            yield Section("Patients like these", _for_target(standings), *view)
        yield Section(
            "One provider", [Profiles(standings.table, standings.details, case_mix(standings))], *view
        )


def _for_target(standings: Standings) -> list[Block]:
    table = standings.table
    held = lacking(table)
    lead = (
        f"{(table['best'].notna() & ~held).sum():,} of {count(len(table), 'provider')} have such patients "
        "and a result."
    )
    if held.any():
        lead += f" Results for another {held.sum():,} rest on other patients, and appear only on request."
    return [Text(lead), *_caterpillar(standings, table[~held]), *_tables(standings)]


def best_first(standings: Standings, table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("best", ascending=standings.measure.better != "higher", kind="stable")


def severities(codes: pd.Series) -> pd.Series:
    """The order in which to sort the codes of verdicts, or flags."""
    return codes.replace("", NO_CLEAR_GAP).map({code: k for k, code in enumerate(SEVERITY)}).astype(float)


def _verdict(standings: Standings) -> Field:
    return Field("verdict", standings.verdict_label, order="severity")


def _tables(standings: Standings) -> Iterator[Table]:
    # Both sorts are stable, so each group stays in order of result.
    table = supported_first(standings, best_first(standings, standings.table))
    reading = "Select a heading to sort, or a provider to see its details."
    if table["place"].count():
        first = "best" if standings.measure.better else "lowest"
        reading += f" Rank 1 is the {first}; the range holds the ranks that the data leave plausible."
    on_request = standings.target != "system" and ON_REQUEST
    basis = [Field("rests_on", "Rests on")] if standings.adjusted else []
    figures = [field for field in standings.fields if field.column != "verdict"]
    within = [
        replace(field, order="severity_within") if field.column == "in_group" else field
        for field in standings.within
    ]
    table = table.assign(severity_within=severities(table["flag_within"]))
    fields = [NAME, _verdict(standings), *figures, *within]
    if not standings.smoothed:
        fields += basis
    yield Table("Results by provider", table, fields, reading, on_request=on_request or None)
    if standings.smoothed:
        yield Table(
            f"Results by the method {standings.results.brief.estimation.method}",
            table,
            [NAME, *standings.by_method, *basis],
            "Each provider's own patients, moved to the target. Nothing pulls these results towards the "
            "average, so they are noisier than the best estimates.",
            folded=True,
            on_request=on_request or None,
        )


def _caterpillar(standings: Standings, table: pd.DataFrame) -> list[Block]:
    measure, everyone = standings.measure, standings.table
    shown = best_first(standings, table.dropna(subset="best"))
    if shown.empty:
        return [Text("No provider has a result to plot.", "aside")]
    columns = ["provider", "best", "best_lower", "best_upper", "raw"]
    # Rows stay in the order of other charts, so that the page stores shared columns once.
    data = everyone if len(shown) == len(everyone) else shown
    data = data[[*columns, "verdict"]].assign(
        apart=data["leaning"] != "", position=pd.Series(range(len(shown)), shown.index)
    )
    size = max(6, min(70, 6000 // len(shown)))
    order = "best to worst" if measure.better else "lowest to highest"
    x = alt.X("position:Q", title=f"Providers, from {order}").axis(labels=False, ticks=False, grid=False)
    x = x.scale(domain=[-1, len(shown)], nice=False)
    y = alt.Y("best:Q", title=standings.best_label).axis(format=measure.axis_format).scale(zero=False)
    colour, shape = charts.by_verdict(shown, FLAGS[measure.better])
    titles = {"best": standings.best_label, "best_lower": "From", "best_upper": "To", "raw": "Raw result"}
    tips = [alt.Tooltip(f"{name}:Q", title=titles[name], format=measure.axis_format) for name in columns[1:]]
    base = charts.source("providers").encode(x=x)
    layers = [
        base.mark_rule(opacity=0.45).encode(y="best_lower:Q", y2="best_upper:Q", color=colour.legend(None))
    ]
    what = "best estimate" if standings.smoothed else "result"
    reading = f"Each solid mark is a provider's {what}, and its line the {standings.confidence} interval."
    if shown["raw"].notna().any():
        layers.insert(
            0, base.mark_point(size=size / 2, strokeWidth=1, color=charts.PALE, opacity=1).encode(y="raw:Q")
        )
        reading += " The open circle is its raw result."
    if standings.average is not None:
        layers.append(
            charts.source("average").mark_rule(color=charts.INK, strokeDash=[5, 4]).encode(y="average:Q")
        )
        reading += " The dashed line is the average."
    marks = base.encode(y=y, color=colour, shape=shape, tooltip=["provider:N", "verdict:N", *tips])
    apart = marks.encode(color=colour.legend(None), shape=shape.legend(None)).transform_filter("datum.apart")
    layers.append(marks.mark_point(filled=True, size=size, opacity=1))
    layers.append(apart.mark_point(filled=True, size=max(40, 2.5 * size), opacity=1))
    layers.append(charts.ring_chosen("providers", x, y))
    if standings.smoothed:
        reading += (
            " A best estimate is pulled towards the average as far as chance could explain its gap; the "
            "verdict, shown by colour and shape, is not."
        )
    frames = {"providers": data, "average": pd.DataFrame({"average": [standings.average]}, dtype=float)}
    spec = alt.layer(*layers).resolve_scale(color="independent", shape="independent").properties(height=380)
    title = f"{measure.label}, {'on the same patients' if standings.adjusted else 'not adjusted'}"
    return [Chart(title, reading, spec, frames, "providers")]


def _firm(standings: Standings, rows: pd.DataFrame) -> Iterator[Block]:
    rule = standings.results.brief.inference.verdict
    text = f"These providers' own patients did differently from those expected, {MEANINGS[rule]}."
    yield Text(text if rule == "spread" else f"{text} With enough patients, a small difference will do.")
    factors = [
        Field("strength", "Unrecorded factor needed", "number"),
        Field("recorded_strength", "Strongest recorded", "number"),
        Field("recorded", "Which is"),
    ]
    reading = (
        "An unrecorded factor would explain the gap if it changed risk this many times over, and were as "
        "many times more, or less, common at the provider. Near 1, it takes very little."
    )
    yield Table(
        f"Providers that stand out ({len(rows):,})",
        rows,
        [*_evidence(standings), *factors],
        reading if rows["strength"].count() else "",
    )


def _evidence(standings: Standings) -> list[Field]:
    return [NAME, _verdict(standings), Field("counts", "Its own patients"), Field("p_value", "p", "p")]


def _standing_out(standings: Standings) -> Iterator[Block]:
    table = standings.table.sort_values(["severity", "p_value"], kind="stable")
    firm, doubtful = table[table["side"] != ""], table[table["leaning"] != table["side"]]
    if len(firm):
        yield from _firm(standings, firm)
    if len(doubtful):
        title = f"Providers that may differ by chance, and only need watching ({len(doubtful):,})"
        yield Table(title, doubtful, _evidence(standings), folded=len(firm) > 0)
    notes = standings.results.table(
        "notes", stage="inference", outcome=standings.measure.name, target=standings.target
    )
    yield from (Text(text, "aside") for text in notes["text"][notes["code"] == VOLUME_NOTE.code])
    if not has_tests(table):
        return
    by_kind = profiles.specialties(standings.results, standings.measure)
    if by_kind is not None and len(by_kind):
        yield profiles.as_table(by_kind)
    noted = table[(table["why"] != "") & (table["tested"] > 0)]
    if len(noted):
        fields = [NAME, _verdict(standings), Field("why", "Why")]
        title = f"Where a verdict is withheld, or seems at odds with a result ({len(noted):,})"
        yield Table(title, noted.sort_values("p_value"), fields, folded=True)
