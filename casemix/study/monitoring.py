"""The table that asks for each provider's results to be followed over time."""

import datetime
from collections.abc import Iterator
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from casemix.conditions import Where
from casemix.methods.monitoring.monitoring_options import Watch
from casemix.study.section import Section, Use, where_uses


class Monitoring(Section, Watch):
    """`date` is a column, by default the index date. `baseline` picks the patients who set the standard."""

    date: str | None = None
    outcomes: tuple[str, ...] | None = Field(default=None, min_length=1)
    baseline: Where | None = Field(default=None, min_length=1)
    baseline_end: datetime.date | None = None
    as_of: datetime.date | None = None
    until: datetime.date | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_date_ends_the_baseline(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("baseline"), datetime.date):
            raise ValueError("baseline holds conditions. For the baseline's last day, use baseline_end.")
        return given

    @field_validator("odds_ratio")
    @classmethod
    def _is_a_worsening(cls, ratio: float) -> float:
        # A study watches both ways, so 0.5 and 2 ask for the same pair of charts.
        return max(ratio, 1 / ratio)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.baseline and self.baseline_end:
            raise ValueError("give baseline or baseline_end, not both.")
        if self.until and self.baseline_end and self.until <= self.baseline_end:
            raise ValueError("until is the last day to monitor, so it must come after baseline_end.")
        return self

    def uses(self, key: str) -> Iterator[Use]:
        if self.date is not None:
            yield Use(self.date, "date", f"{key}.date")
        yield from where_uses(self.baseline or {}, f"{key}.baseline")


class MonitoringTables(Section):
    monitoring: Monitoring | None = None
