"""What to withhold of each outcome: its own small counts, and whatever the check of differences refuses."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from casemix.methods.compare.like_target import like_target
from casemix.methods.standardize.analysis import Analysis
from casemix.reports.disclosure.differencing import Figure, Released
from casemix.reports.disclosure.tallies import Rule, Tally, people_of, tally
from casemix.reports.results import Measure, Results


@dataclass(frozen=True)
class Cover:
    """One outcome. Arrays are masks of all the run's providers.

    sizes     it has few patients
    results   it has few patients, events or non-events
    no_size   its number of patients is withheld: it is small, or a small count would follow from it
    clashes   none of its counts is small, but one would follow from them and other figures
    counts    the number of all patients may be shown
    steps     so may the numbers left out at each step, which only the first outcome shows
    rate      so may their raw result
    total     no small count follows from the total of events
    rest      nor from that of the providers with no small count
    targets   for each narrow target, the providers whose own result on it may be shown
    averages  the narrow targets whose average may be shown
    periods   the pairs of a provider and a period's time that may be shown
    pieces    for each level of groups, the pairs of a provider and a group's number that give nothing away
    """

    sizes: np.ndarray
    results: np.ndarray
    no_size: np.ndarray
    clashes: np.ndarray
    counts: bool
    steps: bool
    rate: bool
    total: bool
    rest: bool
    targets: Mapping[str, np.ndarray]
    averages: frozenset[str]
    periods: frozenset[tuple[str, float]]
    pieces: Sequence[frozenset[tuple[str, int]]]


@dataclass(frozen=True)
class _Outcome:
    """Its figures. `analyses` has the whole cohort first, and is empty if there are no providers."""

    measure: Measure
    tally: Tally
    analyses: Sequence[Analysis]

    @property
    def in_order(self) -> pd.DataFrame:
        """The tally's patients, in the order of the cohort's rows."""
        return self.tally.patients.iloc[self.analyses[0].cohort.positions]

    def narrow(self, results: Results) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each narrow target's patients: those whom its results single out from their provider's others."""
        for analysis in self.analyses[1:]:
            target, given = analysis.target, results.brief.targets[analysis.target.name]
            rows = like_target(analysis.cohort, target) if given.values else target.rows
            yield target.name, self.in_order if rows is None else self.in_order[rows]


def covers_of(
    results: Results,
    rule: Rule,
    providers: pd.Index,
    tallies: Mapping[str, Tally],
    analyses: Mapping[str, Sequence[Analysis]],
    steps: Sequence[pd.DataFrame],
) -> dict[str, Cover]:
    """Figures are offered in order of worth: providers' own, by target, by period and group, then totals.

    `steps` has the `row` and `provider` of those left out at each step of the public cohort flow.
    """
    outcomes = {
        each.name: _Outcome(each, tallies[each.name], analyses.get(each.name, ()))
        for each in results.measures
    }
    patients = results.table("patients").set_index("row")
    released = Released(rule.threshold, pd.Series(people_of(patients), patients.index), _sites(results))
    few = {name: rule.small(each.people) for name, each in tallies.items()}
    admitted = _admitted(released, _overall(tallies, few, providers))

    def mask(*key: str) -> np.ndarray:
        return np.array([(*key, provider) in admitted for provider in providers], bool)

    shown = {name: providers[mask("events", name)] for name in outcomes}
    narrow = {name: dict(outcome.narrow(results)) for name, outcome in outcomes.items()}
    admitted |= _admitted(released, _parts(results, rule, providers, outcomes, narrow, shown))

    totals: dict[Hashable, dict[str, Figure]] = {}
    for name, each in tallies.items():
        if _leaves_room(each.sizes[few[name][0]], rule):
            totals["size", name] = _by_provider(each.patients, events=False)
        totals["events", name] = _by_provider(each.patients)
        unhidden = providers[~few[name].any(axis=0)]
        totals["rest", name] = _by_provider(each.patients[each.patients["provider"].isin(unhidden)])
    for name, own in narrow.items():
        for target, rows in own.items():
            if rows.groupby("event")["person"].nunique().ge(rule.threshold).all():
                totals["target", name, target] = _by_provider(rows)
    for k, left_out in enumerate(steps):
        totals["step", k] = _by_provider(left_out.set_index("row").fillna("").assign(events=0), events=False)
    public = {
        key for key, safe in zip(totals, released.admit_totals([*totals.values()]), strict=True) if safe
    }

    covers = {}
    for name, outcome in outcomes.items():
        present, hidden = outcome.tally.sizes > 0, np.logical_or.reduce(few[name])
        counts, total = ("size", name) in public, ("events", name) in public
        levels = len(outcome.analyses[0].within) if outcome.analyses else 0
        covers[name] = Cover(
            sizes=few[name][0],
            results=hidden,
            no_size=present & ~mask("size", name),
            clashes=present & ~mask("events", name) & ~(hidden & mask("size", name)),
            counts=counts,
            steps=counts and all(("step", k) in public for k in range(len(steps))),
            rate=counts and total and _events_leave_room(outcome.tally, few[name][0], rule),
            total=total,
            rest=("rest", name) in public,
            targets={
                target: _on_target(mask, name, target, rows, providers)
                for target, rows in narrow[name].items()
            },
            averages=frozenset(target for target in narrow[name] if ("target", name, target) in public),
            periods=_pairs(admitted, "period", name),
            pieces=[_pairs(admitted, "group", name, level) for level in range(levels)],
        )
    return covers


Offer = tuple[tuple[Any, ...], Figure]


def _admitted(released: Released, offers: Iterator[Offer]) -> set[tuple[Any, ...]]:
    """The keys of the figures that pass. Each key ends with its provider."""
    listed = list(offers)
    passed = released.admit([(key[-1], figure) for key, figure in listed])
    return {key for (key, _), safe in zip(listed, passed, strict=True) if safe}


def _overall(
    tallies: Mapping[str, Tally], few: Mapping[str, np.ndarray], providers: pd.Index
) -> Iterator[Offer]:
    for name, each in tallies.items():
        figures = _by_provider(each.patients)
        for provider in providers[(each.sizes > 0) & ~few[name][0]]:
            yield ("size", name, provider), Figure(figures[provider].rows)
        for provider in providers[(each.sizes > 0) & ~few[name].any(axis=0)]:
            yield ("events", name, provider), figures[provider]


def _parts(
    results: Results,
    rule: Rule,
    providers: pd.Index,
    outcomes: Mapping[str, _Outcome],
    narrow: Mapping[str, Mapping[str, pd.DataFrame]],
    shown: Mapping[str, pd.Index],
) -> Iterator[Offer]:
    """Parts of a provider's patients. Those of one whose own counts are hidden could add up to them."""
    for name, own in narrow.items():
        for target, rows in own.items():
            yield from _large(("target", name, target), rows[rows["provider"].isin(shown[name])], rule)
    periods = results.table("periods")
    window = periods["time"][periods["in_window"].astype(bool)]
    for name, outcome in outcomes.items():
        if len(results.table("period_cohort", outcome=name)):
            rows = tally(results, outcome.measure, providers, "period_cohort").patients
            earlier = rows["provider"].isin(providers) & ~rows["time"].isin(window)
            for time, own_rows in rows[earlier | rows["provider"].isin(shown[name])].groupby("time"):
                yield from _large(("period", name, time), own_rows, rule)
        if outcome.analyses and not outcome.tally.many_kinds:
            # A provider in two groups has a count in each, which the two results would tell apart.
            for level, membership in enumerate(outcome.analyses[0].within):
                rows = outcome.in_order.assign(group=membership.of_patient)
                for group, own_rows in rows[rows["provider"].isin(shown[name])].groupby("group"):
                    yield from _large(("group", name, level, group), own_rows, rule)


def _large(key: tuple[Any, ...], patients: pd.DataFrame, rule: Rule) -> Iterator[Offer]:
    """Each provider's figure, unless few people have the event, or few do not."""
    people = patients.groupby(["provider", "event"])["person"].nunique()
    few = set(people.index.get_level_values("provider")[people < rule.threshold])
    for provider, figure in _by_provider(patients[~patients["provider"].isin(few)]).items():
        yield (*key, provider), figure


def _by_provider(patients: pd.DataFrame, events: bool = True) -> dict[str, Figure]:
    rows, counted = patients.index.to_numpy(), patients["events"].to_numpy()
    return {
        str(provider): Figure(rows[at], counted[at] if events else None)
        for provider, at in patients.groupby("provider").indices.items()
    }


def _on_target(
    mask: Callable[..., np.ndarray], name: str, target: str, rows: pd.DataFrame, providers: pd.Index
) -> np.ndarray:
    """A provider with none of the target's patients has no count on it."""
    return mask("target", name, target) | (mask("events", name) & ~providers.isin(rows["provider"]))


def _pairs(admitted: set[tuple[Any, ...]], *lead: Any) -> frozenset[tuple[str, Any]]:
    return frozenset((key[-1], key[-2]) for key in admitted if key[:-2] == lead)


def _sites(results: Results) -> dict[str, int]:
    """A cluster for one outcome shares its patients with its members, who may stand alone for another."""
    clusters = results.table("clusters")
    listed = [results.table("cohort")["provider"].fillna(""), clusters["provider"], clusters["member"]]
    names = pd.Index(pd.concat(listed).unique())
    ends = names.get_indexer(clusters["provider"]), names.get_indexer(clusters["member"])
    links = coo_array((np.ones(len(clusters)), ends), shape=(len(names), len(names)))
    return dict(zip(names, connected_components(links, directed=False)[1], strict=True))


def _leaves_room(small: np.ndarray, rule: Rule) -> bool:
    """Whether these small sizes could be `threshold` more, or fewer, so that their total narrows none."""
    below, above = small - 1, rule.threshold - 1 - small
    return not len(small) or min(below.sum(), above.sum()) >= rule.threshold


def _events_leave_room(own: Tally, sealed: np.ndarray, rule: Rule) -> bool:
    """The same of the withheld events.

    Withholding more providers until that holds would itself tell a reader how near the edge they are.
    """
    events, others = own.events, own.sizes - own.events
    small = rule.small(events) | rule.small(others)
    # A reader can guess which side of a large provider is the small one.
    rarer, most = np.minimum(events, others), rule.threshold - 1
    below, above = rarer - 1, np.where(own.sizes > 2 * most + 1, most, own.sizes - 1) - rarer
    room = np.where(events <= others, [below, above], [above, below])[:, small & ~sealed].sum(axis=1)
    return bool(not small.any() or room.min() >= rule.threshold)
