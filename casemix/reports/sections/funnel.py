"""Funnel plots: each provider's own patients, against what was expected for them."""

from collections.abc import Iterator

import altair as alt
import pandas as pd

from casemix.common.errors import count
from casemix.methods.compare.funnel import LEVELS, REVERSED
from casemix.methods.compare.tables import FLAGS
from casemix.reports import charts
from casemix.reports.blocks import Block, Chart, Section, Text, formatted
from casemix.reports.results import Results
from casemix.reports.standings import Standings, all_standings

INNER = LEVELS[0]
# By whether the limits are widened.
TITLES = {False: "Limits for chance alone", True: "Limits that allow for the usual spread"}
BY_LIMITS = "A provider outside the solid curves stands out, and one outside only the dashed curves may."
RULES = {
    "flags": "Among many providers, chance puts some outside the limits. So only those far enough out to "
    "allow for that stand out, and the others outside get a “perhaps”.",
    "limits": BY_LIMITS,
    "spread": BY_LIMITS,
}


def sections(results: Results) -> Iterator[Section]:
    for standings in all_standings(results):
        table = results.table("funnel", outcome=standings.measure.name)
        if standings.target == "system" and len(table) > 1 and table["z"].notna().any():
            verdicts = standings.table[["provider", "verdict", "code", "side", "leaning", "severity"]]
            blocks = list(_blocks(standings, table.merge(verdicts, on="provider")))
            yield Section("Observed against expected", blocks, standings.measure.name, "system")


def _blocks(standings: Standings, table: pd.DataFrame) -> Iterator[Block]:
    """`table` is the stored funnel, with each provider's verdict."""
    results, inference = standings.results, standings.results.brief.inference
    spread = results.table("overdispersion", outcome=standings.measure.name).iloc[0]
    reversed, scattered = bool(spread["reversed"]), bool(spread["tau2"] > 0)
    widened = inference.verdict == "spread" and scattered
    yield Text(_tally(standings, table), "lead")
    rule = RULES[inference.verdict]
    if inference.against == "group" and standings.standard is None:
        rule = "The limits are around the average of all, so a mark's place and its verdict can differ."
    yield Text(
        "Each provider is judged on its own patients, so compare it with the limits, not with another "
        f"provider. {rule}",
        "aside",
    )
    unjudged = int(table["outside"].isna().sum())
    if unjudged:
        yield Text(
            f"{count(unjudged, 'provider')} cannot be judged by the limits, wherever the mark falls. Their "
            "details say why.",
            "warning",
        )
    drawing = _plot(standings, table, widened, reversed)
    yield Chart(TITLES[widened], _reading(standings, reversed), *drawing, name="funnel")
    if unjudged == len(table):
        return
    factor = f"(overdispersion factor {formatted(spread['phi'], 'number')}, where 1 is chance alone)"
    if not scattered:
        yield Text(f"Ordinary providers scatter no more than chance explains {factor}.")
        return
    yield Text(f"Even ordinary providers scatter more than chance explains {factor}.")
    reading = "For comparison only: the same providers with the same verdicts, and other limits."
    yield Chart(TITLES[not widened], reading, *_plot(standings, table, not widened, reversed))


def _tally(standings: Standings, table: pd.DataFrame) -> str:
    verdicts = table.sort_values(["severity", "verdict"])["verdict"].value_counts(sort=False)
    numbers = "; ".join(f"{str(words).lower()}, {number:,}" for words, number in verdicts.items())
    return f"{standings.verdict_label}: {numbers}."


def _reading(standings: Standings, reversed: bool) -> str:
    measure = standings.measure
    reading = (
        "Each mark is a provider, and its colour and shape are its verdict. At the level line, "
        f"{measure.family.against_expected.middle:g}, its result was just as expected. The dashed curves are "
        "the 95% limits and the solid ones 99.8%; they narrow because chance matters less with more patients."
    )
    if reversed:
        reading += f" {REVERSED}"
    if measure.better:
        reading += f" {'Lower' if (measure.better == 'lower') != reversed else 'Higher'} is better."
    return reading


def _plot(
    standings: Standings, table: pd.DataFrame, widened: bool, reversed: bool
) -> tuple[alt.LayerChart, dict[str, pd.DataFrame]]:
    """Both charts have the same axes, so that only the limits seem to move."""
    measure = standings.measure
    limits = standings.results.table("funnel_limits", outcome=measure.name)
    table = table.assign(volume=table["effective_volume"]).dropna(subset=["volume", "value"])
    against = measure.family.against_expected
    marks = table[["provider", "volume", "value", "verdict"]]
    sides = FLAGS[measure.better]
    return charts.funnel_plot(
        marks.assign(apart=table["z"].abs().where(table["side"] != "")),
        limits.assign(dashed=limits["level"] == INNER)[limits["adjusted"] == widened],
        against.middle,
        (against.volume_title, against.value_title),
        *charts.by_verdict(table, sides[::-1] if reversed else sides),
        scaled_to=limits,
    )
