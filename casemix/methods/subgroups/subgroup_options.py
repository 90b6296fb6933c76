"""Settings that the study file's [subgroups] table shares with `subgroup_effects`."""

from typing import Literal

from pydantic import Field, field_validator

from casemix.errors import suggest
from casemix.settings import Settings

OVERALL = "(overall)"

METHODS = {
    "gsbps": "propensity scores with guaranteed subgroup balance",
    "kgsbps": "kernel propensity scores with subgroup balance",
    "logistic": "one logistic model",
    "logistic_by_subgroup": "a logistic model in each subgroup",
    "cbps": "covariate balancing propensity scores",
    "sbps": "subgroup balancing propensity scores",
}


def known_method(name: str) -> str:
    if name not in METHODS:
        hint = suggest(name, METHODS) or f" Choose from {', '.join(METHODS)}."
        raise ValueError(f"there is no method {name!r}.{hint}")
    return name


class Options(Settings):
    estimand: Literal["ate", "att"] = "ate"
    method: str = "gsbps"
    bootstrap: int = Field(default=0, ge=0)
    confidence: float = Field(default=0.95, ge=0.5, lt=1)

    _known = field_validator("method")(known_method)

    @field_validator("estimand", mode="before")
    @classmethod
    def _either_case(cls, given: object) -> object:
        return given.lower() if isinstance(given, str) else given
