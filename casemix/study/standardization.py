"""The tables that say on whom providers are judged, and how."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from casemix.conditions import Where, describe
from casemix.methods.options import Options
from casemix.study.conditions import where_uses
from casemix.study.section import Section, Use

# A provider's identifier is text, even where a study file writes it as a number.
Identifier = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) is int else given)]


class Target(Section):
    where: Where = Field(min_length=1)
    label: str | None = None

    def uses(self, key: str) -> Iterator[Use]:
        return where_uses(self.where, f"{key}.where")

    def describe(self) -> str:
        return f"Patients for whom {describe(self.where)}."


class Bootstrap(Section):
    replicates: int = Field(default=500, ge=0)
    scheme: Literal["outcomes", "patients"] = "outcomes"


class Inference(Section):
    false_discovery_rate: float = Field(default=0.05, gt=0, le=0.5)
    contrasts: tuple[tuple[Identifier, Identifier], ...] = ()

    @field_validator("contrasts", mode="before")
    @classmethod
    def _are_pairs(cls, given: Any) -> Any:
        for pair in given if isinstance(given, list | tuple) else ():
            if not isinstance(pair, list | tuple) or len(pair) != 2 or str(pair[0]) == str(pair[1]):
                raise ValueError(
                    f'{pair!r} is not a pair of different providers. Write [["A", "B"], ["A", "C"]].'
                )
        return given


class StandardizationTables(Section):
    estimation: Options = Options()
    targets: dict[str, Target] = Field(default_factory=dict)
    bootstrap: Bootstrap = Bootstrap()
    inference: Inference = Inference()

    @field_validator("targets")
    @classmethod
    def _system_is_reserved(cls, targets: dict[str, Target]) -> dict[str, Target]:
        if "system" in targets:
            raise ValueError(
                '"system" is the whole cohort, and is always there. Give this target another name.'
            )
        return targets
