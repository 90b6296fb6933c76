"""Conditions on columns. They are data, never SQL or Python text, and all must hold."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import model_validator

from casemix.settings import Settings
from casemix.study.section import Use

Scalar = bool | int | float | str


class Condition(Settings):
    """Written as a value, a list of values, or a table. Both ends of a range are included."""

    values: tuple[Scalar, ...] | None = None
    min: float | None = None
    max: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        if isinstance(given, dict | Condition):
            return given
        return {"values": given if isinstance(given, list | tuple) else [given]}

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        if not self.values and self.min is None and self.max is None:
            raise ValueError("the condition is empty. Give values, min or max.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}).")
        return self

    @property
    def is_range(self) -> bool:
        return self.min is not None or self.max is not None

    def describe(self, column: str) -> str:
        parts = [f"is {' or '.join(map(str, self.values))}"] if self.values else []
        parts += [f"is at least {self.min:g}"] if self.min is not None else []
        parts += [f"is at most {self.max:g}"] if self.max is not None else []
        return f"{column} {' and '.join(parts)}"


Where = dict[str, Condition]


def where_uses(where: Where, key: str) -> Iterator[Use]:
    for column, condition in where.items():
        yield Use(column, "number" if condition.is_range else "category", key)


def describe(where: Where) -> str:
    return ", and ".join(condition.describe(column) for column, condition in where.items())
