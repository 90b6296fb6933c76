"""The settings that say what kind of number an outcome is. A study and a notebook share them."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from casemix.conditions import Condition, Scalar
from casemix.methods.core.families import TIMED
from casemix.settings import Settings


class Definition(Settings):
    """`time` and `exposure` name columns. `event` and `competing` are a value, a list or a condition."""

    type: Literal["binary", "continuous", "count", "risk", "survival", "restricted_mean"] | None = None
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
