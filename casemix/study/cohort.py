"""The tables that say who is analysed, whose patients they are, and what results are adjusted for."""

from collections.abc import Iterator
from typing import Literal, Self, get_args

from pydantic import Field, NonNegativeFloat, model_validator

from casemix.common.conditions import Scalar, Where
from casemix.study.section import StudyTable, Use, where_uses
from casemix.study.sources import MOST_DAYS, Window


class Covariates(StudyTable):
    """`blank_as_level` names those whose blanks mean something and are not imputed, or is true for all."""

    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    blank_as_level: bool | tuple[str, ...] = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.numeric + self.categorical

    def uses(self, key: str) -> Iterator[Use]:
        yield from (Use(column, "number", f"{key}.numeric") for column in self.numeric)
        yield from (Use(column, "category", f"{key}.categorical") for column in self.categorical)


class Eligibility(StudyTable):
    where: Where = Field(default_factory=dict)

    def uses(self, key: str) -> Iterator[Use]:
        return where_uses(self.where, f"{key}.where")


class SmallProviders(StudyTable):
    min_patients: int = Field(default=30, ge=0)
    action: Literal["exclude", "cluster", "keep"] = "exclude"
    scope: Literal["small", "all"] = "small"
    near_exact: tuple[str, ...] = ()
    calipers: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    naming: Literal["members", "order"] = "members"

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.action != "cluster" and (self.scope != "small" or self.near_exact or self.calipers):
            raise ValueError('scope, near_exact and calipers apply only with action = "cluster".')
        return self


class Range(StudyTable):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}).")
        return self


class Validation(StudyTable):
    max_missing: float | None = Field(default=None, ge=0, le=1)
    ranges: dict[str, Range] = Field(default_factory=dict)
    levels: dict[str, tuple[Scalar, ...]] = Field(default_factory=dict)

    def uses(self, key: str) -> Iterator[Use]:
        yield from (Use(column, "number", f"{key}.ranges") for column in self.ranges)
        yield from (Use(column, "category", f"{key}.levels") for column in self.levels)


Rule = Literal["plurality", "majority", "first_visit", "most_recent", "highest_cost"]
RULES: tuple[str, ...] = get_args(Rule)


class Attribution(StudyTable):
    rule: Rule = "plurality"
    window_days: Window = (0, 180)
    landmark_days: int | None = Field(default=None, ge=0, le=MOST_DAYS)

    @property
    def counted_days(self) -> tuple[int, int]:
        """The window up to the landmark. A later visit would let survival decide the provider again."""
        first, last = self.window_days
        return first, last if self.landmark_days is None else min(last, self.landmark_days)

    @property
    def safe_landmark(self) -> int:
        """The first day by which every visit that counts is past, and the patient is in the study."""
        return max(self.window_days[1], 0)

    def immortal_time(self, after: str) -> str:
        """How survival can decide the provider, for a clock that starts at `after`. Empty if it cannot."""
        first, last = self.window_days
        if self.landmark_days is not None:
            return ""
        if after != "first_visit":
            return "a patient must live until a visit to be attributed" if last > 0 else ""
        if first < 0:
            return "the clock can start before the index date, which every patient lived to see"
        if first == last:
            return ""
        if self.rule == "first_visit":
            return "a clock that starts at a late first visit skips the first weeks' risk"
        return "visits after the clock starts decide the provider"

    @model_validator(mode="after")
    def _visits_precede_the_landmark(self) -> Self:
        first, last = self.window_days
        if self.landmark_days is not None and self.landmark_days < first:
            raise ValueError(
                f"landmark_days is {self.landmark_days}, before window_days opens on day {first}, so no "
                f"visit would count. Set it to {last}, the window's last day."
            )
        return self
