"""Sentences about one provider, which the report and its feedback sheet share."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from casemix.reports.formats import ABSENT, formatted
from casemix.reports.results import Measure, Results


def totals(measure: Measure, observed: float, expected: float, patients: float) -> tuple[str, str]:
    """Observed and expected as a reader sees them: numbers of events, or means."""
    if measure.family.counts_events:
        return formatted(observed, "count"), f"{expected:,.1f}"
    return measure.show(observed / patients), measure.show(expected / patients)


def counts_in_words(measure: Measure, observed: float, expected: float, patients: float) -> str:
    if not patients:
        return ""
    seen, due = totals(measure, observed, expected, patients)
    if not measure.family.counts_events:
        return f"A mean of {seen}, where {due} was expected"
    noun = "event" if measure.family.timed or measure.kind != "percent" else "patient"
    verb = " had the outcome" if noun == "patient" else ""
    return f"{seen} {noun}{'s' * (seen != '1')}{verb}, where {due} were expected"


def chance_in_words(value: float) -> str:
    """Never as a certainty."""
    return ABSENT if pd.isna(value) else "<1%" if value < 0.01 else "99%+" if value > 0.99 else f"{value:.0%}"


def hidden_factor_in_words(measure: Measure, row: Mapping[Any, Any]) -> str:
    """From a row that has the columns of the `sensitivity` table; empty for a provider with no flag."""
    if pd.isna(row["strength"]):
        return ""
    text = (
        f"To remove the flag, something unrecorded would have to move the expected result by "
        f"{measure.show_gap(abs(row['shift']))}. That takes a factor which changes a patient's risk "
        f"{row['strength']:.1f}-fold and is also {row['strength']:.1f} times as common, or as rare, here as "
        "elsewhere."
    )
    if pd.isna(row["recorded"]):
        return text
    verdict = "could" if abs(row["recorded_shift"]) >= abs(row["shift"]) else "could not"
    return (
        f"{text} The strongest recorded factor here, {row['recorded']}, moves it by "
        f"{measure.show_gap(abs(row['recorded_shift']))}, so one more as strong {verdict} explain the flag."
    )


def dates_covered(results: Results, outcome: str) -> str:
    if not results.has("dates") or (dates := results.table("dates", outcome=outcome)).empty:
        return ""
    # A public report has only the month.
    first, last = (
        f"{int(day[8:]) if day[8:] else ''} {pd.Timestamp(day):%B %Y}".strip()
        for day in dates[["first", "last"]].iloc[0]
    )
    return f"From {first} to {last}."
