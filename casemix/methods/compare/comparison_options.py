"""The study file's [inference] table: flags, best estimates, and the pairs to contrast."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from casemix.common.errors import InputError
from casemix.common.limits import MOST_LEVELS
from casemix.common.settings import Settings

# A provider's identifier is text, even where a study file writes it as a number.
Identifier = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) is int else given)]


class Inference(Settings):
    false_discovery_rate: float = Field(default=0.05, gt=0, le=0.5)
    use_volume: bool = True
    shape: Literal["learned", "as_given"] = "learned"
    verdict: Literal["flags", "limits", "spread"] = "flags"
    against: Literal["average", "group"] = "average"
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


def require_groups(inference: Inference, within: Sequence[str], covariates: Sequence[str]) -> None:
    if len(within) > MOST_LEVELS:
        raise InputError(f"within has {len(within)} levels of groups, and the limit is {MOST_LEVELS}.")
    if inference.against == "group" and not within:
        raise InputError('against = "group" needs within, the column of each provider\'s group.')
    for name in within:
        if name in covariates:
            raise InputError(
                f"{name!r} is listed in within and as a covariate. A group describes a provider and not a "
                "patient, so keep it in within alone."
            )
