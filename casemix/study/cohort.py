"""The tables that say who is analysed, what results are adjusted for, and what the data must satisfy."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from casemix.conditions import Scalar, Where
from casemix.study.section import Section, Use, where_uses


class Covariates(Section):
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.numeric + self.categorical

    def uses(self, key: str) -> Iterator[Use]:
        yield from (Use(column, "number", f"{key}.numeric") for column in self.numeric)
        yield from (Use(column, "category", f"{key}.categorical") for column in self.categorical)


class Eligibility(Section):
    where: Where = Field(default_factory=dict)

    def uses(self, key: str) -> Iterator[Use]:
        return where_uses(self.where, f"{key}.where")


class SmallProviders(Section):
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


class Range(Section):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}).")
        return self


class Validation(Section):
    max_missing: float | None = Field(default=None, ge=0, le=1)
    ranges: dict[str, Range] = Field(default_factory=dict)
    levels: dict[str, tuple[Scalar, ...]] = Field(default_factory=dict)

    def uses(self, key: str) -> Iterator[Use]:
        yield from (Use(column, "number", f"{key}.ranges") for column in self.ranges)
        yield from (Use(column, "category", f"{key}.levels") for column in self.levels)
