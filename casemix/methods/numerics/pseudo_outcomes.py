"""A value for every patient, censored or not, whose mean is the result at the horizon.

This is the doubly robust transformation of Rubin and van der Laan (2007). Patients who are followed are
weighted by the inverse of their chance of being so, and a model of the event predicts for the rest. The mean
is right, in any group of patients, if either the model of censoring or that of the event is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.core import Groups
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.follow_up import COMPETING, EVENT, FollowUp
from casemix.methods.numerics.censoring import PERIODS, Censoring, loss_risks, working_risks
from casemix.methods.numerics.risk_sets import Exits, RiskSets

# No patient stands for more than this many. Beyond it, the model of the event takes over.
HEAVIEST = 20.0
# A provider's level in the model of the event is shrunk as if by this many events at the average level.
PRIOR_EVENTS = 10.0


@dataclass(frozen=True)
class Cause:
    """A working model of one way for follow-up to end: relative `risks`, and the baseline's steps."""

    risks: np.ndarray
    times: np.ndarray
    steps: np.ndarray

    @classmethod
    def fitted(cls, x: np.ndarray, follow_up: FollowUp, groups: Groups, status: int) -> Self:
        time, events = follow_up.time, (follow_up.status == status).astype(float)
        leaving, risks = Exits.at(time), np.ones(len(time))
        sets = RiskSets.of(time, events, leaving)
        if events.any():
            risks = working_risks(x, RiskSets.of(time, events, leaving, groups), groups)
            expected = groups.sums(risks * sets.accrued(sets.hazards(risks)))
            risks *= groups.spread((groups.sums(events) + PRIOR_EVENTS) / (expected + PRIOR_EVENTS))
        return cls(risks, sets.times[1:], sets.hazards(risks)[1:])

    def between(self, start: float, end: float) -> slice:
        return slice(*np.searchsorted(self.times, [start, end], "right"))

    def hazard(self, start: float, end: float) -> np.ndarray:
        return self.risks * self.steps[self.between(start, end)].sum()


@dataclass(frozen=True)
class Pseudo:
    """(patients,) the values, their variance over that with full follow-up, and whose weight was capped."""

    y: np.ndarray
    inflation: np.ndarray
    capped: np.ndarray


@dataclass(frozen=True)
class Transformation:
    """The fitted models, which serve for any horizon up to that of `follow_up`."""

    follow_up: FollowUp
    groups: Groups
    loss_risks: np.ndarray
    event: Cause
    competing: Cause

    @classmethod
    def fitted(cls, x: np.ndarray, follow_up: FollowUp, groups: Groups) -> Self:
        causes = (Cause.fitted(x, follow_up, groups, status) for status in (EVENT, COMPETING))
        return cls(follow_up, groups, loss_risks(x, follow_up, groups), *causes)

    def __call__(self, family: TimeToEvent) -> Pseudo:
        follow_up = self.follow_up.until(family.horizon)
        y, lost = family.values(follow_up), follow_up.lost
        if not lost.any():
            return Pseudo(y, np.ones(len(y)), lost)
        censoring = Censoring.of(follow_up, self.groups, self.loss_risks)
        own = _weight(censoring.risks * censoring.own)

        def weights(period: int) -> tuple[np.ndarray, np.ndarray]:
            """At a period's end: the weight of a patient still followed, and the one that each has."""
            followed = _weight(censoring.hazard(period))
            gone = lost & (follow_up.time <= censoring.ends[period]) & (period >= 0)
            return followed, np.where(gone, 0, np.minimum(followed, own))

        # Backwards from the horizon, with the mean and mean square of y for a patient still free of events.
        mean, square = np.full(len(y), family.spared), np.full(len(y), family.spared**2)
        period, added = len(censoring.ends) - 1, np.zeros(len(y))
        later = weights(period)
        y = y * later[1]
        grid = self._grid(censoring.middles, family.horizon)
        for start, end in zip(grid[-2::-1], grid[:0:-1], strict=True):
            mean, square = self._earlier(mean, square, start, end, family)
            if period >= 0 and start == censoring.middles[period]:
                earlier = weights(period := period - 1)
                free = np.exp(-self.event.hazard(-np.inf, start) - self.competing.hazard(-np.inf, start))
                y += mean * (earlier[1] - later[1])
                added += free * (square - mean**2) * (later[0] - earlier[0])
                later = earlier
        variance = np.maximum(square - mean**2, 1e-12 * np.ptp(family.bounds) ** 2)
        return Pseudo(y, 1 + np.clip(added / variance, 0, HEAVIEST), own >= HEAVIEST)

    def _grid(self, middles: np.ndarray, horizon: float) -> np.ndarray:
        times = self.event.times[self.event.times <= horizon]
        return np.unique([-np.inf, *middles, *times[:: 1 + len(times) // PERIODS], horizon])

    def _earlier(
        self, mean: np.ndarray, square: np.ndarray, start: float, end: float, family: TimeToEvent
    ) -> tuple[np.ndarray, np.ndarray]:
        steps = self.event.between(start, end)
        times = self.event.times[steps]
        value = np.average(family.struck(times), weights=self.event.steps[steps]) if len(times) else 0.0
        event, competing = self.event.hazard(start, end), self.competing.hazard(start, end)
        stays = np.exp(-event - competing)
        struck = (1 - stays) * event / np.maximum(event + competing, 1e-300)
        spared = 1 - stays - struck
        return (
            stays * mean + struck * value + spared * family.spared,
            stays * square + struck * value**2 + spared * family.spared**2,
        )


def _weight(hazard: np.ndarray) -> np.ndarray:
    return np.minimum(np.exp(np.minimum(hazard, 50)), HEAVIEST)
