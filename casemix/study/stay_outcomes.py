"""The keys of an [outcomes] table that define an outcome from episodes of care."""

from typing import Literal

from pydantic import Field

from casemix.errors import count
from casemix.study.section import Section
from casemix.study.sources import MOST_DAYS, Alternatives

DEFINITIONS = ("readmitted_days", "died_days", "measure")
MEASURES = {"length_of_stay": "Length of stay in days", "cost": "Cost of the episode"}
ALSO_ALLOWED = ("or_death", "unless", "expected", "recalibrate", "cap", "better", "label")


class StayOutcome(Section):
    """`unless` leaves out the episodes whose last stay meets it, such as a discharge against advice.

    With `or_death`, a death in the window counts as a readmission does.
    """

    readmitted_days: int | None = Field(default=None, ge=1, le=MOST_DAYS)
    died_days: int | None = Field(default=None, ge=0, le=MOST_DAYS)
    measure: Literal["length_of_stay", "cost"] | None = None
    or_death: bool = False
    unless: Alternatives = ()

    @property
    def from_stays(self) -> bool:
        return any(getattr(self, key) is not None for key in DEFINITIONS)

    @property
    def description(self) -> str | None:
        """What a report calls an outcome from episodes that has no label."""
        if self.readmitted_days:
            event = "Readmission or death" if self.or_death else "Readmission"
            return f"{event} within {count(self.readmitted_days, 'day')}"
        if self.died_days is not None:
            return f"Death within {count(self.died_days, 'day')} of admission"
        return MEASURES.get(self.measure or "")

    def refuse_other_definitions(self) -> None:
        chosen = next(key for key in DEFINITIONS if getattr(self, key) is not None)
        for key, field in type(self).model_fields.items():
            given = getattr(self, key) != field.get_default(call_default_factory=True)
            if given and key not in (chosen, *ALSO_ALLOWED):
                raise ValueError(f"{chosen} defines the outcome, and {key} does not go with it. Remove one.")
