"""Conditions on columns. They are data, never SQL or Python text, and all must hold."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from typing import Any, Self

from pydantic import field_validator, model_validator

from casemix.common.settings import Settings

Scalar = bool | int | float | str


class Condition(Settings):
    """Written as a value, a list of values, or a table. Both ends of a range are included.

    `values`, `prefix` and `ranges` together make one list of codes. Every other key must hold as well.
    Beside `prefix` or `ranges`, a code in `exclude` takes the longer codes under it too.
    """

    values: tuple[Scalar, ...] | None = None
    prefix: tuple[str, ...] = ()
    ranges: tuple[tuple[str, str], ...] = ()
    exclude: tuple[Scalar, ...] = ()
    min: float | None = None
    max: float | None = None
    since: date | None = None
    until: date | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        return given if isinstance(given, dict | Condition) else {"values": given}

    @field_validator("values", "prefix", "exclude", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        listed = given if given is None or isinstance(given, list | tuple) else [given]
        if any(isinstance(value, date) for value in listed or ()):
            raise ValueError("give dates as { since = ..., until = ... }.")
        return listed

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        if self.values == () or not (self.lists_codes or self.exclude or self.is_range or self.is_dated):
            raise ValueError("the condition is empty. Give values, prefix, ranges, exclude, min or max.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}).")
        if self.since and self.until and self.since > self.until:
            raise ValueError(f"since ({self.since}) is after until ({self.until}).")
        if self.is_dated and (self.lists_codes or self.exclude or self.is_range):
            raise ValueError("since and until are for dates, and go with no other key.")
        if not all(prefix.strip() for prefix in self.prefix):
            raise ValueError("an empty prefix would match everything.")
        for first, last in self.ranges:
            if not first or len(first) != len(last) or first.casefold() > last.casefold():
                raise ValueError(f"[{first!r}, {last!r}] must be two codes of one length, the lower first.")
        return self

    @property
    def lists_codes(self) -> bool:
        return bool(self.values or self.prefix or self.ranges)

    @property
    def excludes_prefixes(self) -> bool:
        return bool(self.prefix or self.ranges)

    def over_several_columns(self) -> tuple["Condition", bool]:
        """What to look for in each column, and whether a row should have it in any or in none."""
        if self.exclude and not (self.lists_codes or self.is_range):
            return Condition(values=self.exclude), False
        return self, True

    @property
    def is_range(self) -> bool:
        return self.min is not None or self.max is not None

    @property
    def is_dated(self) -> bool:
        return self.since is not None or self.until is not None

    def describe(self, column: str) -> str:
        codes = [*map(str, self.values or ()), *(f"{first} to {last}" for first, last in self.ranges)]
        listed = [f"is {' or '.join(codes)}"] if codes else []
        listed += [f"starts with {' or '.join(self.prefix)}"] if self.prefix else []
        parts = [" or ".join(listed)] if listed else []
        negation = "does not start with" if self.excludes_prefixes else "is not"
        parts += [f"{negation} {' or '.join(map(str, self.exclude))}"] if self.exclude else []
        parts += [f"is at least {self.min:.12g}"] if self.min is not None else []
        parts += [f"is at most {self.max:.12g}"] if self.max is not None else []
        parts += [f"is on or after {self.since}"] if self.since else []
        parts += [f"is on or before {self.until}"] if self.until else []
        return f"{column} {' and '.join(parts)}"


Where = dict[str, Condition]


def describe(where: Where) -> str:
    return ", and ".join(condition.describe(column) for column, condition in where.items())


def plain_name(name: str) -> str:
    """The form in which column names are compared: but for letter case, spaces and underscores."""
    folded = unicodedata.normalize("NFC", name.replace("\ufeff", "")).casefold()
    return re.sub(r"[ _]+", " ", " ".join(folded.split()))


def columns_like(pattern: str, names: Sequence[str]) -> dict[str, str]:
    """The names that fit a pattern with a *, each with what stands for the *.

    Numbered columns come in the order of their numbers, and others in the order given.
    """
    if "*" not in pattern:
        return {}
    regex = re.compile("(.*)".join(map(re.escape, plain_name(pattern).split("*", 1))))
    found = {name: fit[1] for name in names if (fit := regex.fullmatch(plain_name(str(name))))}
    if all(part.strip().isdecimal() for part in found.values()):
        return dict(sorted(found.items(), key=lambda item: int(item[1])))
    return found
