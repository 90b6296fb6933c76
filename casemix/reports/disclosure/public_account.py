"""In plain words: what a public list leaves out or blurs, and which way that tilts it."""

from dataclasses import dataclass

import pandas as pd

from casemix.errors import count
from casemix.reports.disclosure.public_summaries import FEW_UNKNOWNS

# Providers lean one way if this share of them are on one side of the average.
LEANING = 0.7
ROUGH_AVERAGE = (
    "The exact average would narrow a hidden count, so the one shown rests on the public figures alone."
)


@dataclass(frozen=True)
class Account:
    """Each Series holds some providers' best estimates less the average.

    withheld  no result is shown
    unjudged  a best estimate is shown, but no verdict, as that would depend on a small count
    unlisted  a best estimate is shown, but not the method's own result
    """

    better: str | None
    narrow: bool
    withheld: pd.Series
    unjudged: pd.Series
    unlisted: pd.Series
    approximate: int
    rough_average: bool

    def text(self) -> str:
        parts = [self._withheld() if len(self.withheld) else "Every provider is listed."]
        if self.approximate:
            parts.append(
                f"For {count(self.approximate, 'provider')} with few events, or few patients without one, "
                "the best estimate is approximate, so that it gives away no count."
            )
        if len(self.unjudged):
            parts.append(f"No verdict is shown for {len(self.unjudged):,}, as it would depend on that count.")
            if sides := self._lean(self.unjudged):
                who = "It is" if len(self.unjudged) == 1 else "Most of them are"
                parts.append(f"{who} {sides[0]} than average, so too few may stand out on that side.")
        if len(self.unlisted) > FEW_UNKNOWNS and (sides := self._lean(self.unlisted)):
            parts.append(
                f"The method's own result is withheld for {len(self.unlisted):,}, mostly {sides[0]} than "
                f"average, so that column looks {sides[1]} than the whole."
            )
        return " ".join(parts + [ROUGH_AVERAGE] * self.rough_average)

    def _withheld(self) -> str:
        why = "patients, events or non-events" if self.narrow else "patients"
        many = count(len(self.withheld), "provider")
        if self.withheld.count() <= FEW_UNKNOWNS:
            lean = "They are too few to say which way that tilts the list without giving their results away."
        elif sides := self._lean(self.withheld):
            lean = f"Most of them are {sides[0]} than average, so the list looks {sides[1]} than the whole."
        else:
            lean = "They lie on both sides of the average, so that tilts the list little."
        return f"Results are withheld for {many}, to hide a small count of {why}. {lean}"

    def _lean(self, gaps: pd.Series) -> tuple[str, ...]:
        """The word for the side that most are on, and for the other; nothing if they lie on both."""
        lower = (gaps.dropna() < 0).mean()
        if not max(lower, 1 - lower) >= LEANING:
            return ()
        words = ("lower", "higher") if self.better is None else ("better", "worse")
        return words if (lower > 0.5) == (self.better != "higher") else words[::-1]
