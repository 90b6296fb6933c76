"""One page across outcomes: a row a provider, and a mark an outcome."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.reports.blocks import Field, Section, Table, Text
from casemix.reports.results import Results
from casemix.reports.standings import USUAL, Standings, all_standings

MARKS = {"better": "✓", "worse": "✗", "lower": "▼", "higher": "▲"}


def sections(results: Results) -> Iterator[Section]:
    whole = [each for each in all_standings(results) if each.target == "system"]
    if len(whole) < 2:
        return
    marks = pd.concat({f"outcome {k}": _marks(each) for k, each in enumerate(whole)}, axis="columns")
    flags = pd.concat([each.table.set_index("provider")["flag"] for each in whole], axis="columns").fillna("")
    worse, flagged = (flags == "worse").sum(axis="columns"), (flags != "").sum(axis="columns")
    order = np.lexsort([-flagged[marks.index], -worse[marks.index]])
    lead = (
        f"{count(int((flagged > 0).sum()), 'provider')} flagged on at least one outcome, and "
        f"{(flagged > 1).sum():,} on more than one."
    )
    fields = [Field(name, each.measure.label) for name, each in zip(marks, whole, strict=True)]
    table = Table(
        "Each provider on each outcome",
        marks.iloc[order].fillna("Not analysed").rename_axis("provider").reset_index(),
        [Field("provider", "Provider", "provider"), *fields],
        "Results are on all patients, with the most flagged first. A dot means no clear gap. Each outcome's "
        "flags allow for the number of providers, but not for the number of outcomes.",
    )
    yield Section("All outcomes", [Text(lead, "lead"), table], target="system")


def _marks(standings: Standings) -> pd.Series:
    table = standings.table.set_index("provider")
    marked = (table["flag"].map(MARKS).astype("string") + " ").fillna("") + table["verdict"]
    return marked.mask(table["verdict"] == USUAL, "·")
