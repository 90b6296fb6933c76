"""The table that asks whether providers really differ, and why."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from casemix.errors import suggest
from casemix.methods.standardize.estimators import SHRUNKEN
from casemix.study.intake import IntakeTables
from casemix.study.section import Section
from casemix.study.standardization import StandardizationTables

# With fewer, the tails that bound tau rest on one or two shuffles.
MIN_PERMUTATIONS = 99


class Variation(Section):
    permutations: int = Field(default=1000, ge=0)
    characteristics: tuple[str, ...] | None = None
    model: Literal["normal", "binomial"] = "normal"
    draws: int | None = Field(default=None, ge=100)
    penalties: tuple[Annotated[float, Field(gt=0)], ...] = (0.001, 0.01, 0.1)
    weights: tuple[Literal["multinomial", "boosted"], ...] | None = None

    @field_validator("permutations")
    @classmethod
    def _enough(cls, permutations: int) -> int:
        if 0 < permutations < MIN_PERMUTATIONS:
            raise ValueError(f"use at least {MIN_PERMUTATIONS}, or 0 for the chi-square reference.")
        return permutations

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.draws is not None and self.model != "binomial":
            raise ValueError('draws applies only to model = "binomial".')
        return self


class VariationTables(StandardizationTables, IntakeTables):
    variation: Variation | None = None

    @property
    def variation_method(self) -> str | None:
        """The main method, unless it shrinks the estimates; then the first of `compare` that does not."""
        return next((method for method in self.estimation.methods if method not in SHRUNKEN), None)

    @property
    def variation_characteristics(self) -> tuple[list[str], list[str]]:
        """The numeric and the categorical characteristics of the meta-regression."""
        if self.variation is None or self.providers is None:
            return [], []
        chosen = self.variation.characteristics
        numeric, categorical = (
            [name for name in names if chosen is None or name in chosen]
            for names in (self.providers.numeric, self.providers.categorical)
        )
        return numeric, categorical

    @model_validator(mode="after")
    def _variation_can_run(self) -> Self:
        if (variation := self.variation) is None:
            return self
        if not self.has_providers:
            raise ValueError("[variation] compares providers. Set patients.provider, or remove it.")
        if self.variation_method is None:
            raise ValueError(
                f"[variation] cannot use method {self.estimation.method!r}, whose estimates are already "
                'shrunken. Add "layered" to estimation.compare.'
            )
        listed = () if self.providers is None else self.providers.numeric + self.providers.categorical
        for name in variation.characteristics or ():
            if name not in listed:
                raise ValueError(
                    f"variation.characteristics: {name!r} is not in providers.numeric or "
                    f"providers.categorical.{suggest(name, listed)}"
                )
        if variation.model == "binomial" and not any(self.variation_characteristics):
            raise ValueError("variation.model needs characteristics. List some in [providers], or remove it.")
        if variation.weights and not self.covariates.names:
            raise ValueError(
                "variation.weights has nothing to balance. List some [covariates], or remove it."
            )
        return self
