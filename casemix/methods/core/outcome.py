"""An outcome: each patient's value as a number, with the family that says what kind of number it is."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.errors import InputError, listing
from casemix.methods.core.families import FAMILIES
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.family import Family
from casemix.methods.core.values import NO, YES, numbers, token, tokens


@dataclass(frozen=True)
class Outcome:
    """y is (patients,), NaN where missing. `better` is "lower" or "higher", if either is."""

    y: np.ndarray
    family: Family
    name: str = "outcome"
    better: str | None = None

    def take(self, positions: np.ndarray) -> "Outcome":
        return replace(self, y=self.y[positions])


def code_outcome(
    values: pd.Series, event: Any = None, missing: Iterable[Any] = (), type: str | None = None
) -> Outcome:
    """Binary if `event` is named or the values are 0/1, yes/no or true/false, unless `type` overrules."""
    if event is not None and type not in (None, BINARY.name):
        raise InputError(f'An outcome with an event is binary. Remove event, or type = "{type}".')
    found = _as_numbers(values, event, missing)
    return found if type is None else replace(found, family=FAMILIES[type])


def meant_as_yes_no(counts: pd.Series, type: str | None) -> bool:
    """From the counts of its tokens. 0, 1 and a few 9s are more often a missing code than a measurement."""
    mostly = counts[counts.index.isin(YES | NO)].sum() > counts.sum() / 2 and len(counts) <= 4
    return type == BINARY.name or (type is None and mostly)


def _as_numbers(values: pd.Series, event: Any, missing: Iterable[Any]) -> Outcome:
    if event is None and not missing and values.dtype.kind in "fiub":
        y = numbers(values)
        return Outcome(y, BINARY if np.isin(y[~np.isnan(y)], (0, 1)).all() else CONTINUOUS)
    spelt = tokens(values, missing)
    present = set(spelt.dropna())
    if event is not None:
        if token(event) not in present or len(present) > 2:
            raise InputError(
                f"Outcome {values.name!r} must hold the event {event!r} and one other value, but holds "
                f"{listing(sorted(present))}. Name the event as written, and list other codes as missing."
            )
        events = {token(event)}
    elif present <= YES | NO:
        events = set(YES)
    elif len(present) <= 6 and pd.to_numeric(pd.Series(sorted(present)), errors="coerce").isna().any():
        raise InputError(
            f"Outcome {values.name!r} holds {listing(sorted(present))}, which is neither numbers nor yes/no. "
            "Say which value is the event, and which mean missing."
        )
    else:
        return Outcome(numbers(spelt), CONTINUOUS)
    return Outcome(np.where(spelt.isna(), np.nan, spelt.isin(events)), BINARY)


def alive_after(
    start: np.ndarray, days: int, death: np.ndarray, last_seen: np.ndarray | None, end: np.datetime64 | None
) -> Outcome:
    """1 if alive at the end of day `days` after `start`, 0 if dead by then, and NaN if that is not known.

    `last_seen` is when each patient was last known alive. Deaths are complete up to `end`. A patient whose
    day falls after `end` is unknown even if dead: to keep only the deaths among them would lower survival.
    """
    day = start + np.timedelta64(days, "D")
    known = ~np.isnat(day)
    if last_seen is not None:
        known &= ~np.isnat(death) | (last_seen >= day)
    if end is not None:
        known &= day <= end
    return Outcome(np.where(known, ~(death <= day), np.nan), BINARY)


def require_variation(y: np.ndarray, name: str) -> None:
    if y.min() == y.max():
        raise InputError(
            f"Outcome {name!r} is constant: it is {y[0]:g} for all {len(y):,} analysed patients, "
            "so there is nothing to compare. Check the column and its event value."
        )
