"""The tables that name an input file, and say how it is written."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from casemix.common.conditions import Scalar, Where, columns_like, plain_name
from casemix.methods.compare.comparison_options import Identifier
from casemix.study.section import Kind, StudyTable, Use, where_uses

MOST_DAYS = 36_525
T = TypeVar("T")


def _in_order(window: tuple[int, int]) -> tuple[int, int]:
    if window[0] > window[1]:
        raise ValueError(f"the window starts on day {window[0]}, after it ends on day {window[1]}.")
    if max(map(abs, window)) > MOST_DAYS:
        raise ValueError("the window reaches over 100 years from the index date. Give it in days.")
    return window


Window = Annotated[tuple[int, int], AfterValidator(_in_order)]


def as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _as_codes(given: Any) -> Any:
    if isinstance(given, dict):
        return {column: _as_codes(as_list(codes)) for column, codes in given.items()}
    return [str(code) if isinstance(code, date) else code for code in as_list(given)]


# A list for every column of the file, or a table that gives each column its list.
Codes = Annotated[tuple[Scalar, ...] | dict[str, tuple[Scalar, ...]], BeforeValidator(_as_codes)]
# One set of conditions, or a list of sets of which any may hold.
Alternatives = Annotated[tuple[Annotated[Where, Field(min_length=1)], ...], BeforeValidator(as_list)]
# A column, a pattern with a *, or a list of these.
Columns = Annotated[tuple[str, ...], BeforeValidator(as_list)]
BY_COLUMN = ("missing", "not_missing", "blank", "recode", "take")


def _for_column(table: Mapping[str, T], column: str) -> list[T]:
    name = plain_name(column)
    return [each for key, each in table.items() if plain_name(key) == name or columns_like(key, [column])]


class Source(StudyTable):
    """A file or a glob. The other keys are needed only where the file leaves room for doubt."""

    path: str = Field(min_length=1)
    member: str | None = None
    sheet: str | None = None
    table: str | None = None
    encoding: str | None = None
    separator: str | None = Field(default=None, pattern=r'^[^"\r\n]$')
    decimal: Literal[".", ","] | None = None
    dates: Literal["day-first", "month-first", "excel", "sas"] | None = None
    partial_dates: Literal["first", "middle", "last"] | None = None
    missing: Codes = ()
    not_missing: Codes = ()
    blank: Codes = ()
    recode: dict[str, dict[str, Scalar]] = Field(default_factory=dict)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode("utf-8" if name is None else name)
        except (LookupError, ValueError):
            raise ValueError(f'there is no encoding {name!r}. Examples: "cp1252", "gbk", "utf-16".') from None
        return name

    def listed(self, setting: str, column: str) -> tuple[Scalar, ...]:
        """The codes that `missing`, `not_missing` or `blank` gives this column."""
        codes = getattr(self, setting)
        return sum(_for_column(codes, column), ()) if isinstance(codes, dict) else codes

    def for_every_column(self, setting: str) -> tuple[Scalar, ...]:
        codes = getattr(self, setting)
        return codes.get("*", ()) if isinstance(codes, dict) else codes

    def recoded(self, column: str) -> dict[str, Scalar]:
        return {old: new for table in _for_column(self.recode, column) for old, new in table.items()}

    def columns_set(self) -> Iterator[tuple[str, str]]:
        """Each setting that is given by column, with each column that it names."""
        for setting in BY_COLUMN:
            table = getattr(self, setting, None)
            if isinstance(table, dict):
                yield from ((setting, column) for column in table)

    def columns(self, key: str) -> Iterator[Use]:
        """The columns to read from this file."""
        yield from ()

    def _codes(self, key: str, *settings: str) -> Iterator[Use]:
        for setting in settings:
            yield from (Use(column, "code", f"{key}.{setting}", True) for column in getattr(self, setting))

    def _named(self, key: str, kind: Kind, *settings: str, several: bool = False) -> Iterator[Use]:
        for setting in settings:
            column = getattr(self, setting)
            if column is not None:
                yield Use(column, kind, f"{key}.{setting}", several)


class Patients(Source):
    provider: str | None = None
    id: str | None = None
    patient: str | None = None
    index_date: str | None = None
    period_date: str | None = None
    birth_date: str | None = None
    death_date: str | None = None
    follow_up_date: str | None = None
    follow_up_end: date | None = None
    merge_rows: bool = False
    take: dict[str, Literal["first", "last", "min", "max"]] = Field(default_factory=dict)

    def taken(self, column: str) -> str | None:
        """Which value a merged patient takes where their rows differ."""
        return next(iter(_for_column(self.take, column)), None)

    def uses(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "id", "patient", "provider")
        yield from self._named(key, "date", "index_date", "period_date", "death_date", "follow_up_date")
        yield from self._named(key, "death", "death_date")
        yield from self._named(key, "date", "birth_date")
        yield from self._named(key, "birth", "birth_date")


class Claims(Source):
    """With no provider, claims only supply diagnoses."""

    patient: str
    provider: str | None = None
    date: str
    cost: str | None = None
    diagnoses: Columns = ()
    where: Where = Field(default_factory=dict)

    def columns(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "patient")
        yield from self._named(key, "identifier", "provider", several=True)
        yield from self._named(key, "date", "date", several=True)
        yield from self._named(key, "number", "cost", several=True)
        yield from self._named(key, "amount", "cost", several=True)
        yield from self._codes(key, "diagnoses")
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
    name: str | None = None
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    within: Columns = ()
    merged: dict[str, Identifier] = Field(default_factory=dict)
    expected_cases: str | None = None
    min_ascertainment: float = Field(default=0.7, ge=0, le=1)

    @field_validator("merged")
    @classmethod
    def _followed_to_the_end(cls, merged: dict[str, str]) -> dict[str, str]:
        """A provider that was absorbed by one that was absorbed in turn takes the last code."""
        final = {}
        for old, new in merged.items():
            seen = [old]
            while new in merged:
                if new in seen:
                    raise ValueError(f"{' to '.join([*seen, new])} goes in a circle. Map old codes to new.")
                seen.append(new)
                new = merged[new]
            final[old] = new
        return final

    def uses(self, key: str) -> Iterator[Use]:
        """With no file of providers, each patient's row names the groups, so a provider can be in several."""
        if not self.path:
            yield from self.groups(key)

    def groups(self, key: str) -> Iterator[Use]:
        return (Use(column, "identifier", f"{key}.within") for column in self.within)

    @model_validator(mode="after")
    def _file_and_id_go_together(self) -> Self:
        if self.path and self.id is None:
            raise ValueError("id is required: name the column of this file that identifies the provider.")
        idle = [key for key in (*Source.model_fields, "id") if getattr(self, key)]
        if idle and not self.path:
            raise ValueError(f"{idle[0]} describes a providers file, and there is none. Give its path.")
        names = [*self.numeric, *self.categorical]
        twice = [name for name in names if names.count(name) > 1]
        if twice:
            raise ValueError(f"{twice[0]!r} is listed twice. Keep one.")
        return self

    def columns(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "id")
        yield from self._named(key, "number", "expected_cases")
        yield from (Use(column, "number", f"{key}.numeric") for column in self.numeric)
        yield from (Use(column, "category", f"{key}.categorical") for column in self.categorical)
