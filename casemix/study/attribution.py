"""The [attribution] table: how claims decide each patient's provider."""

from typing import Literal, Self, get_args

from pydantic import Field, model_validator

from casemix.study.section import Section
from casemix.study.sources import MOST_DAYS, Window

Rule = Literal["plurality", "majority", "first_visit", "most_recent", "highest_cost"]
RULES: tuple[str, ...] = get_args(Rule)


class Attribution(Section):
    rule: Rule = "plurality"
    window_days: Window = (0, 180)
    landmark_days: int | None = Field(default=None, ge=0, le=MOST_DAYS)

    @property
    def counted_days(self) -> tuple[int, int]:
        """The window up to the landmark. A later visit would let survival decide the provider again."""
        first, last = self.window_days
        return first, last if self.landmark_days is None else min(last, self.landmark_days)

    @property
    def safe_landmark(self) -> int:
        """The first day by which every visit that counts is past, and the patient is in the study."""
        return max(self.window_days[1], 0)

    def immortal_time(self, after: str) -> str:
        """How survival can decide the provider, for a clock that starts at `after`. Empty if it cannot."""
        first, last = self.window_days
        if self.landmark_days is not None:
            return ""
        if after != "first_visit":
            return "a patient must live until a visit to be attributed" if last > 0 else ""
        if first < 0:
            return "the clock can start before the index date, which every patient lived to see"
        if first == last:
            return ""
        if self.rule == "first_visit":
            return "a clock that starts at a late first visit skips the first weeks' risk"
        return "visits after the clock starts decide the provider"

    @model_validator(mode="after")
    def _visits_precede_the_landmark(self) -> Self:
        first, last = self.window_days
        if self.landmark_days is not None and self.landmark_days < first:
            raise ValueError(
                f"landmark_days is {self.landmark_days}, before window_days opens on day {first}, so no "
                f"visit would count. Set it to {last}, the window's last day."
            )
        return self
