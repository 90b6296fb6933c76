"""Providers whose results differ by kind of patient, in words and as a table."""

import pandas as pd

from casemix.errors import count, listing
from casemix.reports.blocks import Field, Table
from casemix.reports.results import Measure, Results
from casemix.reports.sentences import totals

# The first screen describes so many.
DESCRIBED = 2


def specialties(results: Results, measure: Measure) -> pd.DataFrame | None:
    """With `who`, `seen` and `due` in words. None if the run did not look, or they are private."""
    if not results.has("specialties"):
        return None
    table = results.table("specialties", outcome=measure.name)
    counts = [totals(measure, *row) for row in table[["observed", "expected", "patients"]].to_numpy()]
    return table.assign(
        who=table["covariate"] + ": " + table["level"],
        seen=[seen for seen, _ in counts],
        due=[due for _, due in counts],
    )


def in_words(rows: pd.DataFrame) -> str:
    """One provider's rows, such as "worse than expected for band: young (60 against 28.2)"."""
    return ", and ".join(
        f"{row['direction']} than expected for {row['who']} ({row['seen']} against {row['due']})"
        for row in rows.to_dict("records")
    )


def answer(table: pd.DataFrame) -> tuple[str, str]:
    """To the first screen's question."""
    names = list(table["provider"].unique())
    if not names:
        return "No clear sign", "No provider's results clearly differ by kind of patient."
    sentences = [f"{name} is {in_words(table[table['provider'] == name])}." for name in names[:DESCRIBED]]
    if len(names) > DESCRIBED:
        sentences.append(f"Also {listing(names[DESCRIBED:], 3)}.")
    return f"Yes, {count(len(names), 'provider')}", " ".join(sentences)


def as_table(table: pd.DataFrame) -> Table:
    fields = [
        Field("provider", "Provider", "provider"),
        Field("who", "Kind of patient"),
        Field("direction", "Than expected"),
        Field("patients", "Patients", "count"),
        Field("seen", "Observed", "number"),
        Field("due", "Expected", "number"),
        Field("q_value", "q", "p"),
    ]
    reading = (
        "Each provider's results for this kind differ from those for its other patients by more than chance "
        "explains, among all the providers and kinds that were tried. Its best estimate allows for that, so "
        "it can lie on the other side of the average from its verdict."
    )
    return Table("Providers whose results differ by kind of patient", table, fields, reading)
