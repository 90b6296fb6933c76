"""The [periods] table: how time is cut into years, quarters or months, and how many of them a run uses."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
from pydantic import Field, field_validator

from casemix.common.errors import InputError
from casemix.study.section import StudyTable

MONTHS = {"year": 12, "quarter": 3, "month": 1}
PATTERNS = {
    "year": (r"([1-9]\d{3})(?:/\d\d)?()", "a year, such as 2024"),
    "quarter": (r"([1-9]\d{3})-?[Qq]([1-4])", "a quarter, such as 2024-Q2"),
    "month": (r"([1-9]\d{3})-(0[1-9]|1[0-2])", "a month, such as 2024-06"),
}
# A last period with less than this share of the usual rows is unfinished, or holds only stray dates.
FULL_ENOUGH = 0.5


class Periods(StudyTable):
    """Periods are numbered from the year 0. A year and its quarters are named for the year of its start."""

    length: Literal["year", "quarter", "month"] = "year"
    starts: str = "01-01"
    window: int = Field(default=1, ge=1, le=36)
    history: int = Field(default=0, ge=0, le=24)

    @field_validator("starts")
    @classmethod
    def _month_and_day(cls, starts: str) -> str:
        if not re.fullmatch(r"(0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])", starts):
            raise ValueError(f'{starts!r} should be a month and a day up to 28, as in "04-01" for 1 April.')
        return starts

    @property
    def several(self) -> bool:
        """Whether a run holds more than one period's patients."""
        return self.window > 1 or self.history > 0

    @property
    def in_a_year(self) -> int:
        return 12 // MONTHS[self.length]

    def numbers(self, dates: np.ndarray) -> np.ndarray:
        """Each date's period; NaN where it is missing."""
        month, day = map(int, self.starts.split("-"))
        moved = (dates.astype("datetime64[D]") - np.timedelta64(day - 1, "D")).astype("datetime64[M]")
        months = np.where(np.isnat(moved), np.nan, moved.astype(float)) + 1970 * 12
        return months if self.length == "month" else (months - month + 1) // MONTHS[self.length]

    def number(self, name: str) -> int:
        pattern, example = PATTERNS[self.length]
        found = re.fullmatch(pattern, name, re.ASCII)
        if not found:
            raise InputError(f"The period is {name!r}. Give {example}.")
        return int(found[1]) * self.in_a_year + int(found[2] or 1) - 1

    def name(self, number: int) -> str:
        """As in --period and in a file's path."""
        year, part = divmod(number, self.in_a_year)
        return {"year": f"{year}", "quarter": f"{year}-Q{part + 1}", "month": f"{year}-{part + 1:02}"}[
            self.length
        ]

    def label(self, number: int) -> str:
        """As readers see it. A financial year shows both of its calendar years."""
        if self.length == "year" and self.starts != "01-01":
            return f"{number}/{(number + 1) % 100:02}"
        return self.name(number)

    def due(self, today: date, years_back: int) -> str:
        """With one year back, the last period that has ended. With none, the one that is under way."""
        current = int(self.numbers(np.array([today], "datetime64[D]"))[0])
        return self.name(current if years_back == 0 else current - 1 - (years_back - 1) * self.in_a_year)

    def span(self, name: str | None, dates: np.ndarray) -> "Span":
        """Ending with the named period, or else with the last that the dates fill."""
        if name is not None:
            return Span(self, self.number(name))
        numbers = self.numbers(dates)
        found, rows = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
        if not len(found):
            raise InputError("No row has a date, so none can be placed in a period.")
        usual = np.quantile(rows, 0.5, weights=rows, method="inverted_cdf")
        return Span(self, int(found[rows >= FULL_ENOUGH * usual].max()))


@dataclass(frozen=True)
class Span:
    """The periods of one run."""

    periods: Periods
    latest: int

    @property
    def window(self) -> range:
        return range(self.latest - self.periods.window + 1, self.latest + 1)

    @property
    def numbers(self) -> range:
        """The earlier periods, and then the window."""
        return range(self.window.start - self.periods.history, self.latest + 1)

    def holds(self, dates: np.ndarray) -> np.ndarray:
        return np.isin(self.periods.numbers(dates), self.numbers)

    def advice(self, dates: np.ndarray, what: str) -> str:
        """For when it holds none of these dates."""
        numbers = self.periods.numbers(dates)
        if np.isnan(numbers).all():
            return f"There is no date in {what}."
        first, last = (self.periods.name(int(end(numbers))) for end in (np.nanmin, np.nanmax))
        return f"The period is {self.periods.name(self.latest)}, and {what} from {first} to {last}."
