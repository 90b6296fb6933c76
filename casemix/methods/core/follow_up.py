"""How long each patient was followed and how that ended, with the Aalen-Johansen estimate that follows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

CENSORED, EVENT, COMPETING = 0, 1, 2
# Of the horizon: how far a patient's last contact may precede the end of the records.
SLACK = 0.05
# A loss can hide little once only this share of the risk is still to come.
LAST_OF_THE_RISK = 0.05


@dataclass(frozen=True)
class Incidence:
    """Step functions that change at `times`. With no competing event, `risk` is Kaplan and Meier's.

    risk      the share who have had the event
    followed  the share who would still be followed if nobody had an event (the reverse Kaplan-Meier)
    """

    times: np.ndarray
    risk: np.ndarray
    followed: np.ndarray

    def risk_at(self, times: np.ndarray | float) -> np.ndarray:
        return np.append(0.0, self.risk)[np.searchsorted(self.times, times, "right")]

    def followed_to(self, times: np.ndarray | float) -> np.ndarray:
        return np.append(1.0, self.followed)[np.searchsorted(self.times, times, "left")]


@dataclass(frozen=True)
class FollowUp:
    """`time` and `status` are (patients,), and nobody's time is beyond the `horizon`.

    A patient who is CENSORED at the horizon was followed to the end. `time` is NaN where it is not known.
    """

    time: np.ndarray
    status: np.ndarray
    horizon: float

    def take(self, positions: np.ndarray | slice) -> Self:
        return replace(self, time=self.time[positions], status=self.status[positions])

    def until(self, horizon: float) -> Self:
        """Cut at a horizon. An event on the horizon counts."""
        status = np.where(self.time > horizon, CENSORED, self.status)
        return replace(self, time=np.minimum(self.time, horizon), status=status, horizon=horizon)

    @property
    def events(self) -> np.ndarray:
        return (self.status == EVENT).astype(float)

    @property
    def lost(self) -> np.ndarray:
        """Censored before the horizon."""
        return (self.status == CENSORED) & (self.time < self.horizon)

    @property
    def lost_early(self) -> np.ndarray:
        """Those of the lost who left while enough of all patients' risk was still to come.

        A six-month form that is filled in a week early censors the patient, but can hardly hide a death.
        """
        if not self.lost.any():
            return self.lost
        incidence = self.take(np.flatnonzero(~np.isnan(self.time))).incidence()
        return self.lost & (incidence.risk_at(self.time) < (1 - LAST_OF_THE_RISK) * incidence.risk[-1])

    def cut_short_by(self, entered: np.ndarray) -> np.ndarray:
        """Those of the lost who were followed until the records end, given the dates on which all `entered`.

        Nobody who entered on their date or later was followed much longer. This needs no unit of time.
        """
        dated = ~np.isnat(entered) & ~np.isnan(self.time)
        days, place = np.unique(entered[dated], return_inverse=True)
        longest = np.zeros(len(days))
        np.maximum.at(longest, place, self.time[dated])
        possible = np.maximum.accumulate(longest[::-1])[::-1][place]
        found = np.zeros(len(entered), bool)
        found[dated] = (possible < self.horizon) & (self.time[dated] >= possible - SLACK * self.horizon)
        return found & self.lost

    @property
    def competes(self) -> bool:
        return bool((self.status == COMPETING).any())

    def incidence(self) -> Incidence:
        """An event comes before a censoring at the same time."""
        times, place = np.unique(self.time, return_inverse=True)
        events, others, lost = (
            np.bincount(place, which, len(times))
            for which in (self.status == EVENT, self.status == COMPETING, self.lost)
        )
        at_risk = np.bincount(place)[::-1].cumsum()[::-1]
        free = np.cumprod(1 - (events + others) / at_risk)
        risk = np.cumsum(np.append(1.0, free[:-1]) * events / at_risk)
        return Incidence(times, risk, np.cumprod(1 - lost / np.maximum(at_risk - events - others, 1)))
