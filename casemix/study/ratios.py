"""The tables that ask for a regulator's rule: on the study's patients, or on a file of totals alone."""

from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from casemix.methods.compare.comparison_options import Identifier
from casemix.methods.compare.rules import RuleName
from casemix.study.section import Section, Use
from casemix.study.sources import Source

# All that a study of totals may hold.
TOTALS_KEYS = ("title", "seed", "totals", "schedule", "report")


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else given


class Ratios(Section):
    rule: RuleName = "poisson"


class Totals(Source):
    """A row a provider, or with `by` a row for each provider in each comparison."""

    provider: str
    observed: str
    expected: str
    name: str | None = None
    rule: RuleName = "poisson"
    by: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    total: Annotated[tuple[Identifier, ...] | None, BeforeValidator(_listed)] = None

    @model_validator(mode="after")
    def _one_role_each(self) -> Self:
        names = [self.provider, self.observed, self.expected, *self.by]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{twice[0]!r} is named twice. Give each key its own column.")
        return self

    def columns(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "provider")
        yield from self._named(key, "text", "name")
        yield from self._named(key, "number", "observed", "expected")
        yield from (Use(column, "category", f"{key}.by") for column in self.by)


class RatiosTables(Section):
    ratios: Ratios | None = None
    totals: Totals | None = None
