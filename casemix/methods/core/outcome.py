"""Outcomes as numbers: binary ones as 0 and 1."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casemix.errors import InputError, listing
from casemix.methods.core.values import NO, YES, numbers, token, tokens


@dataclass(frozen=True)
class Outcome:
    """y is (patients,), NaN where missing."""

    y: np.ndarray
    binary: bool

    def take(self, positions: np.ndarray) -> "Outcome":
        return Outcome(self.y[positions], self.binary)


def code_outcome(values: pd.Series, event: Any = None, missing: Iterable[Any] = ()) -> Outcome:
    """Binary if `event` is named or the values are 0/1, yes/no or true/false; otherwise continuous."""
    if event is None and not missing and values.dtype.kind in "fiub":
        y = numbers(values)
        return Outcome(y, bool(np.isin(y[~np.isnan(y)], (0, 1)).all()))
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
        return Outcome(numbers(spelt), False)
    return Outcome(np.where(spelt.isna(), np.nan, spelt.isin(events)), True)


def alive_after(
    start: np.ndarray, days: int, death: np.ndarray, last_seen: np.ndarray | None, end: np.datetime64 | None
) -> np.ndarray:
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
    return np.where(known, ~(death <= day), np.nan)


def require_variation(y: np.ndarray, name: str) -> None:
    if y.min() == y.max():
        raise InputError(
            f"Outcome {name!r} is constant: it is {y[0]:g} for all {len(y):,} analysed patients, "
            "so there is nothing to compare. Check the column and its event value."
        )
