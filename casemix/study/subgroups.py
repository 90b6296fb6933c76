"""The table that asks for treatment effects in subgroups."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from casemix.conditions import Scalar, Where
from casemix.errors import suggest
from casemix.methods.subgroups.subgroup_options import Method, Options
from casemix.study.intake import IntakeTables
from casemix.study.section import Section, Use, where_uses


class Subgroup(Section):
    where: Where = Field(min_length=1)
    label: str | None = None

    def uses(self, key: str) -> Iterator[Use]:
        return where_uses(self.where, f"{key}.where")


class Subgroups(Section, Options):
    """The treatment is a column of the patients, or being seen by some providers, named or of one kind."""

    treatment: str | None = None
    treated: tuple[Scalar, ...] = ()
    missing: tuple[Scalar, ...] = ()
    providers: tuple[str, ...] = ()
    providers_where: Where = Field(default_factory=dict)
    label: str | None = None
    by: tuple[str, ...] = ()
    groups: dict[str, Subgroup] = Field(default_factory=dict)
    compare: tuple[Method, ...] = ()

    @property
    def methods(self) -> tuple[str, ...]:
        """The main method, then those it is compared with."""
        return tuple(dict.fromkeys((self.method, *self.compare)))

    @field_validator("treated", "missing", "by", "compare", "providers", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if sum(map(bool, (self.treatment, self.providers, self.providers_where))) != 1:
            raise ValueError(
                "say who is treated with exactly one of treatment, providers and providers_where."
            )
        if (self.treated or self.missing) and not self.treatment:
            raise ValueError("treated and missing are values of the treatment column. Remove them.")
        if not (self.by or self.groups):
            raise ValueError(
                'there are no subgroups. Give by = ["COLUMN"], or a [subgroups.groups.NAME] table.'
            )
        return self

    def uses(self, key: str) -> Iterator[Use]:
        if self.treatment:
            yield Use(self.treatment, "category", f"{key}.treatment")
        yield from (Use(column, "category", f"{key}.by") for column in self.by)
        yield from super().uses(key)


class SubgroupsTables(Section):
    subgroups: Subgroups | None = None

    @property
    def has_subgroups(self) -> bool:
        return self.subgroups is not None

    @model_validator(mode="after")
    def _subgroups_fit_the_study(self) -> Self:
        if self.subgroups is not None and isinstance(self, IntakeTables):
            _check_roles(self.subgroups, self)
            _check_providers(self.subgroups, self)
        return self


def _check_roles(settings: Subgroups, study: IntakeTables) -> None:
    outcomes = {outcome.column for outcome in study.outcomes.values()}
    treatment = settings.treatment or study.patients.provider
    if treatment in {*outcomes, *study.covariates.names}:
        role = "an outcome" if treatment in outcomes else "a covariate"
        raise ValueError(
            f"{treatment!r} is listed as the treatment and as {role}. Remove it from one of them."
        )
    for column in (*settings.by, *(name for group in settings.groups.values() for name in group.where)):
        if column in outcomes or column == settings.treatment:
            role = "an outcome" if column in outcomes else "the treatment"
            raise ValueError(
                f"subgroups: {column!r} is {role}, so it cannot define a subgroup. "
                "Use only what was known before treatment."
            )


def _check_providers(settings: Subgroups, study: IntakeTables) -> None:
    if not settings.treatment and not study.has_providers:
        raise ValueError("subgroups: to compare providers, name their column in patients.provider.")
    listed = () if study.providers is None else (*study.providers.numeric, *study.providers.categorical)
    for column, condition in settings.providers_where.items():
        if study.providers is None or column not in listed:
            hint = suggest(column, listed)
            raise ValueError(f"subgroups.providers_where: {column!r} is not listed in [providers].{hint}")
        if condition.is_range and column not in study.providers.numeric:
            raise ValueError(f"subgroups.providers_where: a range needs {column!r} in providers.numeric.")
