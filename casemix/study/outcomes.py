"""The [outcomes] tables: what is measured for each patient."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from casemix.conditions import Scalar
from casemix.study.section import Section, Use
from casemix.study.sources import MOST_DAYS


class Outcome(Section):
    """A column, or being alive `alive_days` after the index date or the first visit."""

    column: str | None = None
    better: Literal["lower", "higher"] | None = None
    label: str | None = None
    type: Literal["binary", "continuous"] | None = None
    event: Scalar | None = None
    missing: tuple[Scalar, ...] = ()
    alive_days: int | None = Field(default=None, ge=0, le=MOST_DAYS)
    after: Literal["index_date", "first_visit"] = "index_date"

    @model_validator(mode="after")
    def _one_definition(self) -> Self:
        if (self.column is None) == (self.alive_days is None):
            raise ValueError("give column, or alive_days for survival from dates, and not both.")
        if self.column is None and (self.event is not None or self.missing or self.type == "continuous"):
            raise ValueError("event, missing and type describe a column. Remove them, or alive_days.")
        if self.column is not None and self.after != "index_date":
            raise ValueError("after applies only with alive_days.")
        if self.event is not None and self.type == "continuous":
            raise ValueError('an outcome with an event is binary. Remove event, or type = "continuous".')
        return self

    def uses(self, key: str) -> Iterator[Use]:
        if self.column is not None:
            yield Use(self.column, "outcome", f"{key}.column")
