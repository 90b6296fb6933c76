"""The counts behind each outcome, and which providers to withhold so that no small one follows."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.methods.core import Link
from casemix.methods.core.follow_up import EVENT
from casemix.methods.core.groups import person_numbers
from casemix.reports.results import Measure, Results


@dataclass(frozen=True)
class Rule:
    threshold: int

    def small(self, counts: np.ndarray) -> np.ndarray:
        return (np.abs(counts) > 0) & (np.abs(counts) < self.threshold)

    def bounds(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a reader knows of withheld counts, at worst: whether each is zero, small or large."""
        kinds = [counts == 0, self.small(counts)]
        return np.select(kinds, [0, 1], self.threshold), np.select(kinds, [0, self.threshold - 1], np.inf)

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
    """One outcome. `patients` has provider, person, y, event and kind, by row; arrays follow all providers.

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


def tally(results: Results, measure: Measure, providers: pd.Index) -> Tally:
    patients = results.table("cohort", outcome=measure.name).set_index("row")[["provider"]].fillna("")
    stored, family = results.table("patients").set_index("row").loc[patients.index], measure.family
    y = stored[f"outcome.{measure.name}"]
    covariates = [name for name in (f"value.{each}" for each in results.brief.covariates) if name in stored]
    patients["kind"] = stored.groupby(covariates, dropna=False).ngroup() if covariates else 0
    patients["person"] = people_of(stored)
    mode = y.mode().iloc[0]
    usual = y == mode
    event, totalled = ~usual & (usual.mean() >= 0.5), family.counts_events
    if family.timed:
        event = stored[f"status.{measure.name}"] == EVENT
    elif family.link is Link.LOG:
        totalled = bool(mode == 0 or usual.mean() < 0.5)
        event = y > 0 if totalled else event
    patients = patients.assign(y=y, event=event)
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


@dataclass(frozen=True)
class Cover:
    """What to withhold for one outcome. Arrays follow all the run's providers.

    sizes, results  providers whose number of patients, or whose every result, is withheld
    clashes         providers with a count that differs slightly from its like in an earlier outcome
    counts, rate    whether exact counts, and the overall raw result, may be shown at all
    total           its total of events differs from every earlier outcome's by nothing or by many
    """

    sizes: np.ndarray
    results: np.ndarray
    clashes: np.ndarray
    counts: bool
    rate: bool
    total: bool


def covers_of(tallies: list[Tally], rule: Rule, providers: pd.Index) -> list[Cover]:
    sealed, total_safe = _sealed(tallies, rule)
    covers = []
    for k, tally in enumerate(tallies):
        hidden, rate_safe = _cover_events(tally, sealed, rule)
        gaps = [gap for earlier in tallies[:k] for gap in _gaps(earlier, tally, rule, providers)]
        total = not any(rule.small(gap.sum()) for gap in gaps)
        gaps += [earlier.sizes - tally.sizes for earlier in tallies[:k]]
        clashes = np.any([np.zeros(len(providers), bool), *map(rule.small, gaps)], axis=0)
        counts = total_safe and not clashes.any() and not any(rule.small(gap.sum()) for gap in gaps)
        covers.append(Cover(sealed, hidden, clashes, counts, counts and rate_safe, total))
    return covers


def _sealed(tallies: list[Tally], rule: Rule) -> tuple[np.ndarray, bool]:
    """The small sizes, and the next smallest until the total is safe to show; and whether it is."""

    def exposed() -> bool:
        return any(_sizes_exposed(tally.sizes, hidden, rule) for tally in tallies)

    # A size that is withheld for one outcome would be given away by another's.
    hidden = np.any([rule.small(tally.people[0]) for tally in tallies], axis=0)
    order = np.argsort(tallies[0].sizes, kind="stable")
    for j in order[~hidden[order]]:
        if not exposed():
            break
        hidden[j] = True
    return hidden, not hidden.all() and not exposed()


def _sizes_exposed(sizes: np.ndarray, hidden: np.ndarray, rule: Rule) -> bool:
    """Does their total rule out a size that a small provider could otherwise have?"""
    values = sizes[hidden]
    low, high = rule.bounds(values)
    # The smallest providers are withheld first, so none of them is larger than one that is shown.
    high = np.minimum(high, np.maximum(sizes[~hidden & (sizes > 0)].min(initial=sizes.sum()), values))
    return bool(((high - low)[rule.small(values)] > min((values - low).sum(), (high - values).sum())).any())


def _cover_events(tally: Tally, sealed: np.ndarray, rule: Rule) -> tuple[np.ndarray, bool]:
    """The providers to withhold, and whether the overall rate may be shown beside the rest.

    It may if the withheld events could be `threshold` more, or fewer, so that their total narrows none of
    them. Withholding more providers until that holds would itself tell a reader how near the edge they are.
    """
    events, others = tally.events, tally.sizes - tally.events
    small = rule.small(events) | rule.small(others)
    # A reader can guess which side of a large provider is the small one.
    rarer, most = np.minimum(events, others), rule.threshold - 1
    below, above = rarer - 1, np.where(tally.sizes > 2 * most + 1, most, tally.sizes - 1) - rarer
    room = np.where(events <= others, [below, above], [above, below])[:, small & ~sealed].sum(axis=1)
    few = rule.small(tally.people[1:]).any(axis=0)
    return sealed | few, bool(not small.any() or room.min() >= rule.threshold)


def _gaps(first: Tally, second: Tally, rule: Rule, providers: pd.Index) -> list[np.ndarray]:
    """Differences between outcomes that are themselves counts, such as deaths between two dates."""
    gaps = []
    a, b = first.patients["event"], second.patients["event"]
    for inner, outer in itertools.product((a, ~a), (b, ~b)):
        shared = inner.index.intersection(outer.index)
        if inner.any() and not outer.all() and (inner[shared] & ~outer[shared]).sum() < rule.threshold:
            gaps.append(
                by_provider(second.patients, outer, providers) - by_provider(first.patients, inner, providers)
            )
    return gaps
