"""The base of every table of settings, whether it comes from a study file or from keyword arguments."""

from collections.abc import Collection
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from casemix.common.errors import InputError, suggest


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _no_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            problems = [
                f"unknown key {key!r}." + (suggest(key, known) or f" The keys here are {', '.join(known)}.")
                for key in given
                if key not in known
            ]
            if problems:
                raise ValueError(" ".join(problems))
        return given

    @classmethod
    def of(cls, **arguments: Any) -> Self:
        """From a function's arguments."""
        return cls.checked(arguments)

    @classmethod
    def checked(cls, given: dict[str, Any], where: str = "") -> Self:
        """Validate, reporting every problem in the user's own terms."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            lines = dict.fromkeys(_explain(dict(problem)) for problem in error.errors())
            raise InputError("\n".join(f"{where}{line}" for line in lines)) from None


def _explain(problem: dict[str, Any]) -> str:
    # Pydantic puts the members of a union, such as "list[str]", in the path.
    parts = [str(part) for part in problem["loc"] if "[" not in str(part) and not isinstance(part, int)]
    key = ".".join(parts)
    if problem["type"] == "missing":
        return f"{key} is required."
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}" if key else str(problem["ctx"]["error"])
    if problem["type"] == "too_long":
        return (
            f"{key} has {len(problem['input']):,} entries, and the limit is {problem['ctx']['max_length']:,}."
        )
    wanted = {
        "tuple_type": "should be a list",
        "model_type": "should be a table",
        "dict_type": "should be a table",
    }
    message = wanted.get(problem["type"]) or problem["msg"].removeprefix("Input ")
    return f"{key} is {problem['input']!r}, but {message[0].lower()}{message[1:]}."


def known_method(choices: Collection[str], name: str) -> str:
    if name not in choices:
        hint = suggest(name, choices) or f" Choose from {', '.join(choices)}."
        raise ValueError(f"there is no method {name!r}.{hint}")
    return name
