"""The tables that say where patients come from and who is analysed."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from casemix.study.conditions import Scalar
from casemix.study.section import Section, Use


class Patients(Section):
    path: str
    provider: str | None = None
    id: str | None = None

    def uses(self, key: str) -> Iterator[Use]:
        for name, column in {"id": self.id, "provider": self.provider}.items():
            if column is not None:
                yield Use(column, "identifier", f"{key}.{name}")


class Covariates(Section):
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.numeric + self.categorical

    def uses(self, key: str) -> Iterator[Use]:
        yield from (Use(column, "number", f"{key}.numeric") for column in self.numeric)
        yield from (Use(column, "category", f"{key}.categorical") for column in self.categorical)


class Providers(Section):
    path: str
    id: str
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()


class Outcome(Section):
    column: str
    better: Literal["lower", "higher"] | None = None
    label: str | None = None
    type: Literal["binary", "continuous"] | None = None
    event: Scalar | None = None
    missing: tuple[Scalar, ...] = ()

    @model_validator(mode="after")
    def _event_is_binary(self) -> Self:
        if self.event is not None and self.type == "continuous":
            raise ValueError('an outcome with an event is binary. Remove event, or type = "continuous".')
        return self

    def uses(self, key: str) -> Iterator[Use]:
        yield Use(self.column, "outcome", f"{key}.column")


class SmallProviders(Section):
    min_patients: int = Field(default=30, ge=0)
    action: Literal["exclude", "keep"] = "exclude"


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


class IntakeTables(Section):
    patients: Patients
    covariates: Covariates = Covariates()
    outcomes: dict[str, Outcome] = Field(min_length=1)
    providers: Providers | None = None
    small_providers: SmallProviders = SmallProviders()
    validation: Validation = Validation()

    @property
    def has_providers(self) -> bool:
        return self.patients.provider is not None

    @model_validator(mode="after")
    def _one_role_each(self) -> Self:
        roles = [(column, "a covariate") for column in self.covariates.names]
        roles += [(column, "an outcome") for column in {each.column for each in self.outcomes.values()}]
        roles += [(self.patients.provider or "", "the provider"), (self.patients.id or "", "the patient id")]
        seen: dict[str, str] = {}
        problems = []
        for column, role in roles:
            if column and column.casefold() in seen:
                first = seen[column.casefold()]
                problems.append(f"{column!r} is listed as {first} and as {role}. Remove it from one of them.")
            seen[column.casefold()] = role
        if len({name.casefold() for name in self.outcomes}) < len(self.outcomes):
            problems.append("Two outcomes have names that differ only in letter case. Rename one.")
        if problems:
            raise ValueError(" ".join(problems))
        return self
