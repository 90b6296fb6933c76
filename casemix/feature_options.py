"""The study file's [features] table, which is also the `features` argument of `standardize`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from casemix.conditions import Where
from casemix.settings import Settings


class Features(Settings):
    """Functions of the covariates that are balanced and modelled beside them.

    `quantiles` and `splines` give each numeric covariate a number of groups or knots, or their positions.
    """

    squared_components: bool | tuple[str, ...] = False
    quantiles: dict[str, int | tuple[float, ...]] = Field(default_factory=dict)
    splines: dict[str, int | tuple[float, ...]] = Field(default_factory=dict)
    interactions: tuple[tuple[str, ...], ...] = ()
    segments: dict[str, Annotated[Where, Field(min_length=1)]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        for key, given, counts, positions in (
            ("quantiles", self.quantiles, range(2, 21), 1),
            ("splines", self.splines, range(3, 11), 3),
        ):
            for name, each in given.items():
                if each not in counts if isinstance(each, int) else len(set(each)) < positions:
                    raise ValueError(
                        f"{key}.{name} must be a number from {counts[0]} to {counts[-1]}, "
                        f"or a list of {positions} or more different values."
                    )
        if any(len(names) < 2 for names in self.interactions):
            raise ValueError('each interaction names two or more covariates, as in [["AGE", "SEX"]].')
        if len({tuple(sorted(names)) for names in self.interactions}) < len(self.interactions):
            raise ValueError("an interaction is listed twice. Remove one.")
        return self
