"""The table that asks where an outcome's variance comes from."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import model_validator

from casemix.methods.decomposition.decomposition_options import TREES, DecompositionOptions
from casemix.study.intake import IntakeTables
from casemix.study.section import Section, Use

DRAWS = 400


class Decomposition(DecompositionOptions, Section):
    @model_validator(mode="before")
    @classmethod
    def _intervals_by_default(cls, given: Any) -> Any:
        if isinstance(given, dict) and not given.get("bootstrap") and given.get("model") not in TREES:
            return {"draws": DRAWS, **given}
        return given

    def uses(self, key: str) -> Iterator[Use]:
        if self.group is not None:
            yield Use(self.group, "category", f"{key}.group")


class DecompositionTables(IntakeTables):
    decomposition: Decomposition | None = None

    @model_validator(mode="after")
    def _group_describes_patients(self) -> Self:
        if self.decomposition is None:
            return self
        if not self.has_providers:
            raise ValueError(
                "[decomposition] compares providers. Name patients.provider, or remove the table."
            )
        roles = {each.column: "an outcome" for each in self.outcomes.values()}
        roles |= {self.patients.provider or "": "the provider", self.patients.id or "": "the patient id"}
        if (group := self.decomposition.group) and group in roles:
            raise ValueError(
                f"decomposition.group is {group!r}, which is {roles[group]}. "
                "Name a column that sorts patients into a few groups, such as sex or ethnicity."
            )
        return self
