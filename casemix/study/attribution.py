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

    @model_validator(mode="after")
    def _visits_precede_the_landmark(self) -> Self:
        first, last = self.window_days
        if self.landmark_days is not None and self.landmark_days < first:
            raise ValueError(
                f"landmark_days is {self.landmark_days}, before window_days opens on day {first}, so no "
                f"visit would count. Set it to {last}, the window's last day."
            )
        return self
