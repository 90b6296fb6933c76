"""The tables that say when a study runs, and how its periods are compared."""

from datetime import datetime
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from casemix.study.periods import Periods
from casemix.study.section import StudyTable


class Schedule(StudyTable):
    cron: str = "0 6 1 7 *"
    timezone: str = "UTC"
    years_back: int = Field(default=1, ge=0, le=100)

    def period_at(self, scheduled: datetime, calendar: Periods) -> str:
        return calendar.due(scheduled.astimezone(ZoneInfo(self.timezone)).date(), self.years_back)

    @field_validator("cron")
    @classmethod
    def _five_fields(cls, cron: str) -> str:
        if len(cron.split()) != 5:
            raise ValueError(
                f'{cron!r} should give minute, hour, day, month and weekday, as in "0 6 1 7 *" for 1 July.'
            )
        return cron

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (LookupError, ValueError, OSError):
            raise ValueError(f'there is no time zone {name!r}. Give one such as "Europe/London".') from None
        return name


class Trend(StudyTable):
    """`target` is fixed as it stood in the first period."""

    target: str = "system"


class OperationsTables(StudyTable):
    schedule: Schedule = Schedule()
    trend: Trend = Trend()
