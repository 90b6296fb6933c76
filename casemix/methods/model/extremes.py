"""Cut a measurement or a count at the user's cap, and keep a few wild values from deciding every result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from casemix.common.errors import InputError, count, listing
from casemix.methods.core import Note, Outcome

# Rows are extreme if they lie this many times further from the median than any other, and each has this share
# of the others' sum of squares. An ordinary long tail has no such gap.
GAP, WEIGHT = 4.0, 0.25
# At most this share of rows, or three, can be extreme, and only beside so many that are off the median.
MOST, FEWEST_OTHERS = 0.002, 30


def capped(outcome: Outcome, cap: float | None) -> tuple[Outcome, list[Note]]:
    """A `cap` between 0 and 1 is a quantile of the values. With an exposure, it cuts the number of events."""
    if cap is None:
        return outcome, []
    if not outcome.family.takes_cap:
        raise InputError(f"cap cuts a measurement or a count, and {outcome.name!r} is neither. Remove it.")
    values = _values(outcome)
    limit = float(np.quantile(values, cap)) if 0 < cap < 1 else cap
    if outcome.family.counts_events:
        limit = float(np.floor(limit))
    if limit <= values.min():
        raise InputError(
            f"cap is {cap:g}, which would cut every value of {outcome.name!r} to {limit:g}. Raise it."
        )
    text = f"Values of {outcome.name} over {limit:,.10g} were cut to that, as cap asks."
    return cut_at(outcome, limit), [Note(text, int((values > limit).sum()))]


def cut_at(outcome: Outcome, limit: float | None) -> Outcome:
    if limit is None:
        return outcome
    return replace(outcome, y=np.minimum(_values(outcome), limit) / outcome.sizes, cap=limit)


def without_extremes(outcome: Outcome, rows: Sequence[Any]) -> tuple[Outcome, list[Note]]:
    """Extreme values are held at the furthest ordinary one, and what is taken off is kept in `excess`.

    `rows` names each row as the user knows it.
    """
    if not outcome.family.takes_cap:
        return outcome, []
    values = _values(outcome)
    # A long exposure excuses many events, but a short one does not make one event extreme.
    allowance = np.maximum(outcome.sizes / outcome.sizes.mean(), 1)
    even = values / allowance
    extreme = _extreme(np.abs(even - np.median(even)))
    if not extreme.any():
        return outcome, []
    limited = np.clip(even, even[~extreme].min(), even[~extreme].max()) * allowance
    held = np.where(extreme, np.ceil(limited) if outcome.family.counts_events else limited, values)
    named = [f"{values[k]:,.10g} in row {rows[k]}" for k in np.flatnonzero(extreme).tolist()]
    text = (
        f"Outcome {outcome.name} has {count(len(named), 'value')} far beyond all others: {listing(named)}. "
        "In raw results and observed totals it stands as it is. In every comparison it counts as the "
        "furthest ordinary value, so that it cannot move others' results. Correct it, or set cap."
    )
    excess = (values - held) / outcome.sizes
    return replace(outcome, y=held / outcome.sizes, excess=excess), [Note(text, warning=True)]


def _values(outcome: Outcome) -> np.ndarray:
    return outcome.y if outcome.exposure is None else outcome.events


def _extreme(distances: np.ndarray) -> np.ndarray:
    most = min(max(3, int(MOST * len(distances))), int(np.count_nonzero(distances)) - FEWEST_OTHERS)
    if most < 1:
        return np.zeros(len(distances), bool)
    ordered = np.sort(distances)
    top, following = ordered[-most:], ordered[-most - 1 : -1]
    others = np.cumsum(ordered**2)[-most - 1 : -1]
    apart = (top > GAP * following) & (top**2 > WEIGHT * others)
    return distances >= top[apart].min(initial=np.inf)
