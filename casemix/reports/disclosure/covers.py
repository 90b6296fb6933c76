"""Which providers to withhold, so that no small count is shown or follows from a total or another outcome."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.reports.disclosure.tallies import Rule, Tally, by_provider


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
