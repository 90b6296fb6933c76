"""Estimation settings: the study file's [estimation] table and the keywords of `standardize`."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from casemix.errors import suggest
from casemix.methods.estimators import METHODS
from casemix.settings import Settings


class Options(Settings):
    method: str = "layered"
    compare: tuple[str, ...] = ()
    tolerance: float = Field(default=0.02, ge=0)
    penalty: float = Field(default=0.001, gt=0)
    max_weight: float | None = Field(default=None, gt=0, le=1)
    leave_to_model: tuple[str, ...] = ()
    null_cases: Literal["anywhere", "own"] = "anywhere"
    solver: Literal["newton", "clarabel", "mosek"] = "newton"
    confidence: float = Field(default=0.95, ge=0.5, lt=1)

    @property
    def methods(self) -> tuple[str, ...]:
        """The main method, then those it is compared with."""
        return tuple(dict.fromkeys((self.method, *self.compare)))

    @field_validator("method", "compare")
    @classmethod
    def _known(cls, given: str | tuple[str, ...]) -> str | tuple[str, ...]:
        for name in [given] if isinstance(given, str) else given:
            if name not in METHODS:
                hint = suggest(name, METHODS) or f" Choose from {', '.join(METHODS)}."
                raise ValueError(f"there is no method {name!r}.{hint}")
        return given

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.max_weight is not None and "penalized" not in self.methods:
            raise ValueError('max_weight applies only to method = "penalized".')
        return self
