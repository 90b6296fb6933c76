"""The tables that say on whom providers are judged, and how."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field, field_validator

from casemix.methods.options import Options
from casemix.study.conditions import Where, where_uses
from casemix.study.section import Section, Use


class Target(Section):
    where: Where = Field(min_length=1)
    label: str | None = None

    def uses(self, key: str) -> Iterator[Use]:
        return where_uses(self.where, f"{key}.where")


class Bootstrap(Section):
    replicates: int = Field(default=500, ge=0)
    scheme: Literal["outcomes", "patients"] = "outcomes"


class StandardizationTables(Section):
    estimation: Options = Options()
    targets: dict[str, Target] = Field(default_factory=dict)
    bootstrap: Bootstrap = Bootstrap()

    @field_validator("targets")
    @classmethod
    def _system_is_reserved(cls, targets: dict[str, Target]) -> dict[str, Target]:
        if "system" in targets:
            raise ValueError(
                '"system" is the whole cohort, and is always there. Give this target another name.'
            )
        return targets
