"""The settings that the study file's [decomposition] table and `decompose` share."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from casemix.common.limits import MOST_REFITS, MOST_REPLICATES
from casemix.common.settings import Settings

TREES = ("forest", "xgboost")
# Fewer leave the ends of an interval to chance.
MIN_DRAWS = 20


class DecompositionOptions(Settings):
    group: str | None = None
    model: Literal["mixed", "fixed", "forest", "xgboost"] = "mixed"
    correction: Literal["auto", "full", "none"] = "auto"
    draws: int = Field(default=0, ge=0, le=MOST_REPLICATES)
    bootstrap: int = Field(default=0, ge=0, le=MOST_REFITS)

    @field_validator("draws", "bootstrap")
    @classmethod
    def _enough(cls, given: int) -> int:
        if 0 < given < MIN_DRAWS:
            raise ValueError(
                f"{given} is too few for an interval. Ask for at least {MIN_DRAWS}, or 0 for none."
            )
        return given

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.draws and self.bootstrap:
            raise ValueError("draws and bootstrap are two ways to the same intervals. Keep one.")
        if self.model in TREES and self.draws:
            raise ValueError(f"model {self.model!r} has no posterior to draw from. Use bootstrap instead.")
        if self.model in TREES and self.correction == "full":
            raise ValueError(
                f'model {self.model!r} has no bias correction. Remove correction, or use "mixed" or "fixed".'
            )
        return self
