"""An outcome: each patient's value as a number, with the family that says what kind of number it is."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.conditions import Condition
from casemix.common.errors import InputError, listing
from casemix.methods.core.families import FAMILIES
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.family import Family
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.follow_up import FollowUp
from casemix.methods.core.groups import Groups
from casemix.methods.core.matching import matches
from casemix.methods.core.output import Note
from casemix.methods.core.values import NO, YES, numbers, token, tokens

# What registries and surveys write for "unknown", "refused" or "not applicable".
UNKNOWN_CODES = frozenset(
    map(str, (7, 8, 9, 77, 88, 97, 98, 99, 888, 998, 999, 9999, -1, -7, -8, -9, -99, -999))
)


@dataclass(frozen=True)
class SuppliedRisk:
    """column         the user's column of risks
    recalibration  (2, 2) the intercept and the slope on its log odds, each with its standard error;
                   None if the risks are used as they stand
    """

    column: str
    recalibration: np.ndarray | None
    notes: tuple[Note, ...]

    @property
    def covariate(self) -> str:
        """The name under which it joins the covariates."""
        return f"{self.column} (log odds)"


@dataclass(frozen=True)
class Outcome:
    """Arrays are (patients,). `better` is "lower" or "higher", if either is.

    y          on the scale of the result, and NaN where missing; with an exposure, events for each unit of it
    exposure   time or opportunities at risk, by which means of y are weighted
    follow_up  the times behind an outcome that is measured at a horizon
    patient    a number that the rows of one person share; None if every row is a person
    inflation  a row's variance, relative to that of one which is fully followed and has unit exposure
    expected   risks from a published model, which `supplied` describes
    cap        the value at which the user had it cut
    excess     what was taken off y to hold extreme values; None if there are none
    """

    y: np.ndarray
    family: Family
    name: str = "outcome"
    better: str | None = None
    exposure: np.ndarray | None = None
    follow_up: FollowUp | None = None
    patient: np.ndarray | None = None
    inflation: np.ndarray | None = None
    expected: np.ndarray | None = None
    supplied: SuppliedRisk | None = None
    cap: float | None = None
    excess: np.ndarray | None = None

    def take(self, positions: np.ndarray) -> "Outcome":
        rows = {name: each[positions] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        follow_up = None if self.follow_up is None else self.follow_up.take(positions)
        return replace(self, follow_up=follow_up, **rows)

    @property
    def as_read(self) -> "Outcome":
        """With extreme values as they stand."""
        return self if self.excess is None else replace(self, y=self.y + self.excess, excess=None)

    @property
    def plain(self) -> bool:
        """Its rows are independent, count equally and are equally precise, so `y` says all there is."""
        return self.exposure is None and self.patient is None and self.inflation is None

    @property
    def censored(self) -> bool:
        return self.follow_up is not None and bool(self.follow_up.lost.any())

    @property
    def events(self) -> np.ndarray:
        """Each row's number of events, in a family that counts them."""
        if self.family.timed and self.follow_up is not None:
            return self.follow_up.events
        return self.y if self.exposure is None else np.rint(self.y * self.exposure)

    @property
    def sizes(self) -> np.ndarray:
        """How much each row counts for in a result: its exposure, or 1."""
        return np.ones(len(self.y)) if self.exposure is None else self.exposure

    @property
    def tiebreak(self) -> np.ndarray:
        """A key for sorting rows with the same covariates, so that their order in the input never matters."""
        if self.plain and not self.family.timed:
            return self.y
        times = None if self.follow_up is None else self.follow_up.time + self.follow_up.status / np.pi
        keys = [each for each in (self.patient, times, self.exposure, self.y) if each is not None]
        return np.argsort(np.lexsort(keys))

    def shares(self, groups: Groups, weights: np.ndarray) -> np.ndarray:
        """The weight of each y in its group's result, from patients' weights. A rate weights by exposure."""
        if self.exposure is None:
            return weights
        totals = groups.sums(weights * self.exposure)
        return weights * self.exposure / groups.spread(np.where(totals > 0, totals, np.nan))

    def raw(self, groups: Groups) -> np.ndarray:
        """Each group's result with no adjustment: a mean, events over exposure, or from Kaplan-Meier."""
        if isinstance(self.family, TimeToEvent) and self.follow_up is not None:
            curves = (self.follow_up.take(rows).incidence() for rows in groups.slices)
            return self.family.clip(np.array([self.family.summary(curve) for curve in curves]))
        if self.exposure is not None:
            return groups.sums(self.as_read.events) / groups.sums(self.exposure)
        return groups.means(self.as_read.y)


def code_outcome(
    values: pd.Series, event: Any = None, missing: Iterable[Any] = (), type: str | None = None
) -> Outcome:
    """Binary if `event` is named or the values are 0/1, yes/no or true/false, unless `type` overrules.

    `event` is a value, or a `Condition` that several values meet.
    """
    found = _as_numbers(values, event, missing)
    return found if type is None else replace(found, family=FAMILIES[type])


def meant_as_yes_no(counts: pd.Series, type: str | None) -> bool:
    """From the counts of its tokens. 0, 1 and a few 9s are more often a missing code than a measurement."""
    mostly = counts[counts.index.isin(YES | NO)].sum() > counts.sum() / 2 and len(counts) <= 4
    coded = {*counts.index} - UNKNOWN_CODES in ({"1", "2"}, {"0", "1"})
    return type == BINARY.name or (type is None and (mostly or coded))


def meets(values: pd.Series, wanted: Any) -> np.ndarray:
    """Which values are the `wanted` one, or meet it if it is a condition. A missing value does neither."""
    if isinstance(wanted, Condition):
        return matches(values.to_frame("outcome"), {"outcome": wanted})
    return (tokens(values) == token(wanted)).to_numpy()


def _as_numbers(values: pd.Series, event: Any, missing: Iterable[Any]) -> Outcome:
    if event is None and not missing and values.dtype.kind in "fiub":
        y = numbers(values)
        return Outcome(y, BINARY if np.isin(y[~np.isnan(y)], (0, 1)).all() else CONTINUOUS)
    spelt = tokens(values, missing)
    present = set(spelt.dropna())
    if isinstance(event, Condition):
        events = meets(values.mask(spelt.isna().to_numpy()), event)
        if not events.any():
            raise InputError(
                f"No patient has the event, which is that {event.describe(str(values.name))}. "
                f"The column holds {listing(sorted(present))}. Name the values as they are written."
            )
    elif event is not None:
        if token(event) not in present or len(present) > 2:
            raise InputError(
                f"Outcome {values.name!r} must hold the event {event!r} and one other value, but holds "
                f"{listing(sorted(present))}. Name the event as written, and list other codes as missing. "
                f"If every other value is a non-event, give the event as a list: [{event!r}]."
            )
        events = meets(spelt, event)
    elif present <= YES | NO:
        events = spelt.isin(YES).to_numpy()
    elif len(present) <= 6 and pd.to_numeric(pd.Series(sorted(present)), errors="coerce").isna().any():
        raise InputError(
            f"Outcome {values.name!r} holds {listing(sorted(present))}, which is neither numbers nor yes/no. "
            "Say which value is the event, and which mean missing."
        )
    else:
        return Outcome(numbers(spelt), CONTINUOUS)
    return Outcome(np.where(spelt.isna(), np.nan, events), BINARY)


def require_variation(y: np.ndarray, name: str) -> None:
    if y.min() == y.max():
        raise InputError(
            f"Outcome {name!r} is constant: it is {y[0]:g} for all {len(y):,} analysed patients, "
            "so there is nothing to compare. Check the column and its event value."
        )
