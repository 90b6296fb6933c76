"""The [outcomes] tables: what is measured for each patient."""

from collections.abc import Iterator
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from casemix.methods.core.outcome_definition import Definition
from casemix.study.section import Use
from casemix.study.sources import MOST_DAYS
from casemix.study.stay_outcomes import StayOutcome


class Outcome(StayOutcome, Definition):
    """A column; being alive after `alive_days`; or the days until the first of the `event_date` columns."""

    column: str | None = None
    better: Literal["lower", "higher"] | None = None
    label: str | None = None
    alive_days: int | None = Field(default=None, ge=0, le=MOST_DAYS)
    event_date: tuple[str, ...] = ()
    competing_date: tuple[str, ...] = ()
    after: Literal["index_date", "first_visit"] = "index_date"
    include_recent: bool = False
    expected: str | None = None
    recalibrate: bool = False

    @field_validator("event_date", "competing_date", mode="before")
    @classmethod
    def _one_or_more_columns(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @property
    def from_dates(self) -> bool:
        return self.alive_days is not None or bool(self.event_date)

    @property
    def is_timed(self) -> bool:
        return self.time is not None or self.from_dates

    @model_validator(mode="after")
    def _one_definition(self) -> Self:
        if self.from_stays:
            self.refuse_other_definitions()
            return self
        self._refuse("readmitted_days, died_days or measure", "unless")
        if self.recalibrate and self.expected is None:
            raise ValueError("recalibrate applies only with expected.")
        if self.time is not None and self.column is None and not self.from_dates:
            raise ValueError(
                "time needs column: the column that says whether follow-up ended in the event. "
                "The key event gives a value of that column, and not its name."
            )
        if (self.column is not None) + (self.alive_days is not None) + bool(self.event_date) != 1:
            raise ValueError(
                "give column, or alive_days for survival from dates, or event_date for another event's "
                "date, and only one of them."
            )
        if self.from_dates:
            self._refuse("a column", "event", "missing", "competing", "time", "exposure")
        elif self.after != "index_date":
            raise ValueError("after applies only with alive_days or event_date.")
        if self.alive_days is None:
            self._refuse("alive_days", "include_recent")
        elif self.horizon is not None or self.type == "risk":
            raise ValueError("alive_days is the horizon of survival. For the risk of death, use event_date.")
        if not self.event_date:
            self._refuse("event_date", "competing_date")
        elif self.horizon is None:
            raise ValueError("event_date needs horizon: the number of days at which to measure the risk.")
        return self

    def _refuse(self, owner: str, *keys: str) -> None:
        if given := [key for key in keys if getattr(self, key) != type(self).model_fields[key].default]:
            raise ValueError(f"{given[0]} applies only with {owner}. Remove it.")

    def uses(self, key: str) -> Iterator[Use]:
        if self.column is not None:
            yield Use(self.column, "outcome", f"{key}.column")
        for name in ("time", "exposure", "expected"):
            if (column := getattr(self, name)) is not None:
                yield Use(column, "number", f"{key}.{name}")
        for name in ("event_date", "competing_date"):
            # A blank there means that it did not happen, as in a column of death dates.
            for column in getattr(self, name):
                yield from (Use(column, "date", f"{key}.{name}"), Use(column, "death", f"{key}.{name}"))
