"""The whole study file."""

from typing import Self

from pydantic import Field, model_validator

from casemix.errors import listing, suggest
from casemix.study.decomposition import DecompositionTables
from casemix.study.disclosure import DisclosureTables
from casemix.study.intake import IntakeTables
from casemix.study.operations import OperationsTables
from casemix.study.standardization import StandardizationTables
from casemix.study.subgroups import SubgroupsTables
from casemix.study.variation import VariationTables


class Study(
    DisclosureTables,
    OperationsTables,
    SubgroupsTables,
    DecompositionTables,
    VariationTables,
    StandardizationTables,
    IntakeTables,
):
    title: str = "Provider comparison"
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _has_something_to_do(self) -> Self:
        if not (self.has_providers or self.has_subgroups):
            raise ValueError("patients.provider is required: name the column that identifies the provider.")
        return self

    @model_validator(mode="after")
    def _trend_has_its_target(self) -> Self:
        if (name := self.trend.target) not in (known := ["system", *self.targets]):
            raise ValueError(
                f"trend.target: no target {name!r}.{suggest(name, known)} There are {listing(known)}."
            )
        return self
