"""From the settings that define an outcome, and a user's columns, to an `Outcome` of any kind."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from casemix.common.conditions import Condition, Scalar
from casemix.common.errors import InputError, count, listing, suggest
from casemix.common.settings import Settings
from casemix.methods.core.families import FAMILIES, TIMED
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.count import COUNT
from casemix.methods.core.families.time_to_event import Risk
from casemix.methods.core.follow_up import CENSORED, COMPETING, EVENT, FollowUp
from casemix.methods.core.outcome import UNKNOWN_CODES, Outcome, code_outcome, meets
from casemix.methods.core.output import Note
from casemix.methods.core.values import NO, YES, numbers, token, tokens


class Definition(Settings):
    """`time` and `exposure` name columns. `event` and `competing` are a value, a list or a condition."""

    type: Literal[*FAMILIES, *TIMED] | None = None  # type: ignore[valid-type]
    event: Scalar | Condition | None = None
    competing: Scalar | Condition | None = None
    missing: tuple[Scalar, ...] = ()
    time: str | None = None
    horizon: float | None = Field(default=None, gt=0)
    exposure: str | None = None
    cap: float | None = Field(default=None, gt=0)

    @field_validator("event", "competing", mode="before")
    @classmethod
    def _value_or_condition(cls, given: Any) -> Any:
        if isinstance(given, Condition) or given is None:
            return given
        if not isinstance(given, Mapping) and len(listed := _listed(given)) == 1 and np.isscalar(given):
            return listed[0]
        condition = Condition.checked(
            dict(given) if isinstance(given, Mapping) else {"values": _listed(given)}
        )
        if condition.is_dated:
            raise ValueError("since and until do not define an event. For an event's date, use event_date.")
        return condition

    @field_validator("missing", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return () if given is None else _listed(given)

    @property
    def is_timed(self) -> bool:
        return self.time is not None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.time is not None and self.horizon is None:
            raise ValueError("time needs horizon: when to measure the risk, in the units of the time column.")
        if not self.is_timed:
            if self.horizon is not None or self.competing is not None or self.type in TIMED:
                raise ValueError(
                    f"horizon, competing and the types {', '.join(TIMED)} need time, the column of "
                    "follow-up times."
                )
            if self.event is not None and self.type == "continuous":
                raise ValueError('an outcome with an event is binary. Remove event, or type = "continuous".')
        elif self.exposure is not None:
            raise ValueError("give exposure for a rate, or a time to an event, and not both.")
        elif self.type not in (None, "binary", *TIMED):
            raise ValueError(f"type is {self.type!r}, but a time to an event is one of {', '.join(TIMED)}.")
        if self.exposure is not None and self.type not in (None, "count"):
            raise ValueError(f'an outcome with an exposure is a count. Remove it, or type = "{self.type}".')
        if self.competing is not None and self.type in ("survival", "restricted_mean"):
            raise ValueError(
                "with competing events the result is a cumulative incidence. Remove type; or, for time free "
                "of every event, list them all in event."
            )
        return self


def _listed(given: Any) -> list[Any]:
    """As Python's own values, which NumPy's are not."""
    values = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    return [
        each.item() if isinstance(each, np.generic) else each for each in np.array(values, object).ravel()
    ]


UNKNOWN_WORDS = frozenset({"unknown", "unk", "u", "not known", "not recorded", "missing"})


def read_columns(
    values: pd.Series, definition: Definition, time: pd.Series | None, exposure: pd.Series | None
) -> tuple[Outcome, list[Note]]:
    """`time` and `exposure` are the columns that the definition names."""
    notes = _unseen_values(values, definition)
    if time is not None:
        outcome, more = _from_times(values, time, definition)
    elif exposure is not None or definition.type == COUNT.name:
        outcome, more = _from_counts(values, exposure, definition)
    else:
        outcome = code_outcome(values, definition.event, definition.missing, definition.type)
        more = _codes_in_a_score(outcome, str(values.name)) if definition.type is None else []
    return outcome, notes + more


def from_follow_up(time: np.ndarray, status: np.ndarray, horizon: float, type: str | None) -> Outcome:
    """`time` is NaN where the outcome is missing."""
    longest = time == np.nanmax(time, initial=-np.inf)
    if (time[longest] < horizon).any() and (status[longest] == CENSORED).any():
        raise InputError(
            f"The horizon, {horizon:g}, is beyond all follow-up: the longest is {time[longest][0]:g}. "
            "Choose an earlier horizon, and check that it is in the same units as the times."
        )
    follow_up, family = FollowUp(time, status, np.inf).until(horizon), TIMED.get(type or "", Risk)(horizon)
    return Outcome(family.values(follow_up), family, follow_up=follow_up)


def _from_times(values: pd.Series, times: pd.Series, definition: Definition) -> tuple[Outcome, list[Note]]:
    assert definition.horizon is not None
    status, time = _status(values, definition), numbers(times)
    _refuse(times, time < 0, "times of 0 or more", "Correct them, or make them missing.")
    untimed = np.isnan(time) & ~np.isnan(status)
    notes = counted(
        untimed & (status != CENSORED),
        f"The outcome is missing for patients with an event and no {times.name}. "
        "Leaving them out makes the risk too low.",
        warning=True,
    )
    notes += counted(untimed & (status == CENSORED), f"The outcome is missing where {times.name} is missing.")
    time = np.where(np.isnan(status), np.nan, time)
    return from_follow_up(time, np.nan_to_num(status).astype(int), definition.horizon, definition.type), notes


def _status(values: pd.Series, definition: Definition) -> np.ndarray:
    spelt = tokens(values, definition.missing)
    known, event = values.mask(spelt.isna().to_numpy()), definition.event
    happened = spelt.isin(YES).to_numpy() if event is None else meets(known, event)
    competes = np.zeros(len(known), bool)
    if definition.competing is not None:
        competes = meets(known, definition.competing)
    both = happened & competes
    if both.any():
        raise InputError(
            f"In {values.name!r}, {listing(sorted({*spelt[both]}))} would be both the event and a competing "
            "event. Name each with event and competing, with no value in both."
        )
    rest = {*spelt[~happened & ~competes].dropna()}
    clear = rest <= NO if event is None else len(rest) <= 1 or isinstance(event, Condition)
    if not clear or not happened.any():
        raise InputError(
            f"Outcome {values.name!r} holds {listing(sorted({*spelt.dropna()}))}. With time, it says how "
            "follow-up ended: name the event as it is written with event, events that rule it out with "
            "competing, and codes for unknown with missing. The one value that is left means censored."
        )
    return np.select([spelt.isna().to_numpy(), happened, competes], [np.nan, EVENT, COMPETING], CENSORED)


def _from_counts(
    values: pd.Series, exposures: pd.Series | None, definition: Definition
) -> tuple[Outcome, list[Note]]:
    events = code_outcome(values, definition.event, definition.missing).y
    wrong = (events < 0) | (np.abs(events - np.rint(events)) > 1e-9)
    remedy = "Give the number of events rather than their rate, and list codes for unknown in missing."
    _refuse(values, wrong, "whole numbers of 0 or more", remedy)
    if exposures is None:
        return Outcome(events, COUNT), []
    exposure = numbers(exposures)
    _refuse(exposures, exposure < 0, "exposures of 0 or more", "Correct them, or make them missing.")
    unexposed = ~(exposure > 0)
    text = f"The outcome is missing where {exposures.name} is zero or missing, as there is no rate."
    notes = counted(unexposed & (events == 0), text)
    notes += counted(unexposed & (events > 0), f"{text} These patients had events.", warning=True)
    exposure = np.where(unexposed, np.nan, exposure)
    return Outcome(events / exposure, COUNT, exposure=exposure), notes


def _refuse(values: pd.Series, wrong: np.ndarray, wanted: str, remedy: str) -> None:
    if wrong.any():
        found = listing([f"{value} (row {row})" for row, value in values[wrong].head(3).items()])
        raise InputError(
            f"Column {values.name!r} must hold {wanted}, and {count(int(wrong.sum()), 'value')} did not: "
            f"{found}. {remedy}"
        )


def counted(rows: np.ndarray, text: str, warning: bool = False) -> list[Note]:
    """A note of how many patients a mask holds, if it holds any."""
    return [Note(text, int(rows.sum()), warning)] if rows.any() else []


def _unseen_values(values: pd.Series, definition: Definition) -> list[Note]:
    """A mistyped value would silently turn its patients into non-events."""
    notes = []
    for key, wanted in (("event", definition.event), ("competing", definition.competing)):
        listed = wanted.values if isinstance(wanted, Condition) else None if wanted is None else [wanted]
        for value in listed or ():
            if not meets(
                values, Condition(values=(value,)) if isinstance(wanted, Condition) else value
            ).any():
                hint = suggest(token(value), values.dropna().astype(str).unique()[:1000])
                notes.append(Note(f"No {values.name} is {value!r}, which {key} names.{hint}", warning=True))
    if isinstance(definition.event, Condition) and definition.event.lists_codes:
        spelt = tokens(values, definition.missing)
        doubtful = spelt.isin(UNKNOWN_CODES | UNKNOWN_WORDS).to_numpy() & ~meets(values, definition.event)
        text = (
            f"Where {values.name} is {listing(sorted({*spelt[doubtful]}))}, the patient counts as not having "
            "the event. If that means unknown, list it in missing."
        )
        notes += counted(doubtful, text, warning=True)
    return notes


def _codes_in_a_score(outcome: Outcome, column: str) -> list[Note]:
    """A short scale, such as 1 to 3 or 1 to 5 with a 9, may be codes rather than amounts."""
    if outcome.family != CONTINUOUS or len(found := pd.unique(outcome.y[~np.isnan(outcome.y)])) > 8:
        return []
    present = {token(value) for value in found}
    scale = present - UNKNOWN_CODES
    if not (present == {"1", "2", "3"} or (len(scale) > 1 and scale != present and scale <= {*"012345"})):
        return []
    text = (
        f"Outcome {column!r} holds only {listing(sorted(present), 8)}, and is averaged as a number. If these "
        'are codes, name the event with event and the unknowns with missing. If not, set type = "continuous".'
    )
    return [Note(text, warning=True)]
