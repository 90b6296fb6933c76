"""The counts behind each outcome, and which of them are small."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.methods.core import Link
from casemix.methods.core.follow_up import EVENT
from casemix.methods.core.groups import person_numbers
from casemix.reports.results import Measure, Results

# With patients of so many kinds, nobody else knows what was expected of a provider's.
MANY_KINDS = 100


@dataclass(frozen=True)
class Rule:
    threshold: int

    def small(self, counts: np.ndarray) -> np.ndarray:
        return (np.abs(counts) > 0) & (np.abs(counts) < self.threshold)

    def block(self, events: int, most: float) -> tuple[int, int]:
        """The run of counts that are all published alike. `most` is the count if everyone had the event.

        The small counts at each end are cut into halves, such as 1 to 5 and 6 to 10. Others stand alone.
        """
        edge = self.threshold - 1
        if most <= 2 * edge + 1:
            runs = [(1, int(most) - 1)]
        else:
            runs = [(1, edge), *([(int(most) - edge, int(most) - 1)] if np.isfinite(most) else [])]
        for first, last in runs:
            if first <= events <= last:
                counts = np.arange(first, last + 1)
                blocks = np.array_split(counts, max(len(counts) // max(edge // 2, 2), 1))
                return next((int(block[0]), int(block[-1])) for block in blocks if events <= block[-1])
        return events, events


@dataclass(frozen=True)
class Tally:
    """One outcome. Arrays follow all providers.

    `patients` is indexed by row. It has provider, person, y, kind, whether the row has an `event`, and how
    many `events` it adds to a total.

    For a continuous outcome in which most patients share one value, any other value counts as an event, since
    the mean then tells how many there are. Otherwise it has none. For a count, any above zero is an event.

    sizes, events  numbers of rows
    people         (3, providers) how many people are behind the rows, the events and the non-events
    totalled       a provider's results rest on a number of events that gives away nothing else
    """

    patients: pd.DataFrame
    sizes: np.ndarray
    events: np.ndarray
    people: np.ndarray
    totalled: bool

    @cached_property
    def many_kinds(self) -> bool:
        return self.patients["kind"].nunique() >= MANY_KINDS


def tally(results: Results, measure: Measure, providers: pd.Index, table: str = "cohort") -> Tally:
    """Of the analysed rows or, from `period_cohort`, of every period's."""
    listed = results.table(table, outcome=measure.name).set_index("row").filter(["provider", "time"])
    stored, family = results.table("patients").set_index("row").loc[listed.index], measure.family
    known = stored[f"outcome.{measure.name}"].notna().to_numpy()
    patients, stored = listed[known].fillna({"provider": ""}), stored[known]
    y = stored[f"outcome.{measure.name}"]
    columns = [f"value.{name}" for name in results.brief.covariates_of(measure.name)]
    covariates = [name for name in columns if name in stored]
    patients["kind"] = stored.groupby(covariates, dropna=False).ngroup() if covariates else 0
    patients["person"] = people_of(stored)
    mode = y.mode().iloc[0]
    usual = y == mode
    event, totalled = ~usual & (usual.mean() >= 0.5), family.counts_events
    events = event
    if family.timed:
        event = events = stored[f"status.{measure.name}"] == EVENT
    elif family.link is Link.LOG:
        totalled = bool(mode == 0 or usual.mean() < 0.5)
        event, events = (y > 0, y) if totalled else (event, events)
    patients = patients.assign(y=y, event=event, events=events.astype(float))
    everyone = pd.Series(True, patients.index)
    people = [
        by_provider(patients[which].drop_duplicates(["provider", "person"]), True, providers)
        for which in (everyone, event, ~event)
    ]
    rows = (by_provider(patients, which, providers) for which in (True, event))
    return Tally(patients, next(rows), next(rows), np.array(people), totalled)


def people_of(rows: pd.DataFrame) -> np.ndarray:
    """A number for the person behind each stored row."""
    repeats = rows["patient"].dropna().duplicated().any()
    numbers = person_numbers(rows["patient"]) if repeats else None
    return np.arange(len(rows)) if numbers is None else numbers


def by_provider(patients: pd.DataFrame, which: pd.Series | bool, providers: pd.Index) -> np.ndarray:
    chosen = patients["provider"][np.broadcast_to(which, len(patients))]
    return chosen.value_counts().reindex(providers, fill_value=0).to_numpy(int)
