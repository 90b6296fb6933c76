"""Settings that the study file's [subgroups] table shares with `subgroup_effects`."""

from functools import partial
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator

from casemix.common.limits import MOST_REPLICATES
from casemix.common.settings import Settings, known_method

OVERALL = "(overall)"

METHODS = {
    "gsbps": "propensity scores with guaranteed subgroup balance",
    "kgsbps": "kernel propensity scores with subgroup balance",
    "logistic": "one logistic model",
    "logistic_by_subgroup": "a logistic model in each subgroup",
    "cbps": "covariate balancing propensity scores",
    "sbps": "subgroup balancing propensity scores",
}


Method = Annotated[str, AfterValidator(partial(known_method, METHODS))]


class SubgroupOptions(Settings):
    estimand: Literal["ate", "att"] = "ate"
    method: Method = "gsbps"
    bootstrap: int = Field(default=0, ge=0, le=MOST_REPLICATES)
    confidence: float = Field(default=0.95, ge=0.5, lt=1)

    @field_validator("estimand", mode="before")
    @classmethod
    def _either_case(cls, given: object) -> object:
        return given.lower() if isinstance(given, str) else given
