"""The tables that name an input file, and say how it is written."""

from collections.abc import Iterator
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from casemix.conditions import Scalar, Where
from casemix.study.section import Kind, Section, Use, where_uses

MOST_DAYS = 36_525


def _in_order(window: tuple[int, int]) -> tuple[int, int]:
    if window[0] > window[1]:
        raise ValueError(f"the window starts on day {window[0]}, after it ends on day {window[1]}.")
    if max(map(abs, window)) > MOST_DAYS:
        raise ValueError("the window reaches over 100 years from the index date. Give it in days.")
    return window


Window = Annotated[tuple[int, int], AfterValidator(_in_order)]


class Source(Section):
    """A file or a glob. The other keys are needed only where the file leaves room for doubt."""

    path: str = Field(min_length=1)
    sheet: str | None = None
    table: str | None = None
    encoding: str | None = None
    separator: str | None = Field(default=None, pattern=r'^[^"\r\n]$')
    decimal: Literal[".", ","] | None = None
    dates: Literal["day-first", "month-first", "excel", "sas"] | None = None
    missing: tuple[Scalar, ...] = ()
    not_missing: tuple[str, ...] = ()

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode("utf-8" if name is None else name)
        except (LookupError, ValueError):
            raise ValueError(f'there is no encoding {name!r}. Examples: "cp1252", "gbk", "utf-16".') from None
        return name

    def columns(self, key: str) -> Iterator[Use]:
        """The columns to read from this file."""
        yield from ()

    def _named(self, key: str, kind: Kind, *settings: str) -> Iterator[Use]:
        for setting in settings:
            if (column := getattr(self, setting)) is not None:
                yield Use(column, kind, f"{key}.{setting}")


class Patients(Source):
    provider: str | None = None
    id: str | None = None
    index_date: str | None = None
    period_date: str | None = None
    death_date: str | None = None
    follow_up_date: str | None = None
    follow_up_end: date | None = None

    def uses(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "id", "provider")
        yield from self._named(key, "date", "index_date", "period_date", "death_date", "follow_up_date")


class Claims(Source):
    patient: str
    provider: str
    date: str
    cost: str | None = None
    where: Where = Field(default_factory=dict)

    def columns(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "patient", "provider")
        yield from self._named(key, "date", "date")
        yield from self._named(key, "number", "cost")
        yield from where_uses(self.where, f"{key}.where")


class Enrolment(Source):
    patient: str
    start: str
    end: str
    window_days: Window
    max_gap_days: int = Field(default=0, ge=0, le=MOST_DAYS)
    where: Where = Field(default_factory=dict)

    def columns(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "patient")
        yield from self._named(key, "date", "start", "end")
        yield from where_uses(self.where, f"{key}.where")


class Providers(Source):
    """With no path, the characteristics are columns of the patients file."""

    path: str = ""
    id: str | None = None
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _file_and_id_go_together(self) -> Self:
        if self.path and self.id is None:
            raise ValueError("id is required: name the column of this file that identifies the provider.")
        idle = [key for key in (*Source.model_fields, "id") if getattr(self, key)]
        if idle and not self.path:
            raise ValueError(f"{idle[0]} describes a providers file, and there is none. Give its path.")
        names = [*self.numeric, *self.categorical]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{twice[0]!r} is listed twice. Keep one.")
        return self

    def columns(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "id")
        yield from (Use(column, "number", f"{key}.numeric") for column in self.numeric)
        yield from (Use(column, "category", f"{key}.categorical") for column in self.categorical)
