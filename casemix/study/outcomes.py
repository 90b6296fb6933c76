"""The [outcomes] tables: what is measured for each patient, or for each episode of care."""

from collections.abc import Iterator
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from casemix.common.conditions import Where
from casemix.common.errors import count
from casemix.methods.core.outcome_reading import Definition
from casemix.study.cohort import Covariates
from casemix.study.section import StudyTable, Use, where_uses
from casemix.study.sources import MOST_DAYS, Alternatives

DEFINITIONS = ("readmitted_days", "died_days", "measure")
MEASURES = {"length_of_stay": "Length of stay in days", "cost": "Cost of the episode"}
ALSO_ALLOWED: tuple[str, ...] = ("or_death", "unless", "expected", "recalibrate", "cap", "better", "label")
ALSO_ALLOWED += ("where", "covariates", "min_patients", "standard")


class StayOutcome(StudyTable):
    """`unless` leaves out the episodes whose last stay meets it, such as a discharge against advice.

    With `or_death`, a death in the window counts as a readmission does.
    """

    readmitted_days: int | None = Field(default=None, ge=1, le=MOST_DAYS)
    died_days: int | None = Field(default=None, ge=0, le=MOST_DAYS)
    measure: Literal["length_of_stay", "cost"] | None = None
    or_death: bool = False
    unless: Alternatives = ()

    @property
    def from_stays(self) -> bool:
        return any(getattr(self, key) is not None for key in DEFINITIONS)

    @property
    def description(self) -> str | None:
        """What a report calls an outcome from episodes that has no label."""
        if self.readmitted_days:
            event = "Readmission or death" if self.or_death else "Readmission"
            return f"{event} within {count(self.readmitted_days, 'day')}"
        if self.died_days is not None:
            return f"Death within {count(self.died_days, 'day')} of admission"
        return MEASURES.get(self.measure or "")

    def refuse_other_definitions(self) -> None:
        chosen = next(key for key in DEFINITIONS if getattr(self, key) is not None)
        for key, field in type(self).model_fields.items():
            given = getattr(self, key) != field.get_default(call_default_factory=True)
            if given and key not in (chosen, *ALSO_ALLOWED):
                raise ValueError(f"{chosen} defines the outcome, and {key} does not go with it. Remove one.")


class OutcomeSettings(StayOutcome, Definition):
    """A column; being alive after `alive_days`; or the days until the first of the `event_date` columns.

    `where` says whom it applies to. `covariates` and `min_patients` take the place of the study's.
    """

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
    where: Where = Field(default_factory=dict)
    covariates: Covariates | None = None
    min_patients: int | None = Field(default=None, ge=0)
    standard: float | None = Field(default=None, allow_inf_nan=False)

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
        given = [key for key in keys if getattr(self, key) != type(self).model_fields[key].default]
        if given:
            raise ValueError(f"{given[0]} applies only with {owner}. Remove it.")

    def uses(self, key: str) -> Iterator[Use]:
        if self.column is not None:
            yield Use(self.column, "outcome", f"{key}.column")
        yield from where_uses(self.where, f"{key}.where")
        if self.covariates is not None:
            yield from self.covariates.uses(f"{key}.covariates")
        for name in ("time", "exposure", "expected"):
            column = getattr(self, name)
            if column is not None:
                yield Use(column, "number", f"{key}.{name}")
        for name in ("event_date", "competing_date"):
            # A blank there means that it did not happen, as in a column of death dates.
            for column in getattr(self, name):
                yield from (Use(column, "date", f"{key}.{name}"), Use(column, "death", f"{key}.{name}"))
