"""The time to an event, summed up at a horizon: the risk by then, survival, or the mean time free of it.

A censored patient's value is not known, so `y` holds pseudo-outcomes, whose mean is right. They may lie
outside the bounds. Where nobody is censored they are the outcomes themselves.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from casemix.methods.core.families.binary import BINARY, Binary
from casemix.methods.core.families.continuous import Continuous
from casemix.methods.core.families.family import Family, Scatter
from casemix.methods.core.follow_up import FollowUp, Incidence


@dataclass(frozen=True)
class TimeToEvent(Family):
    horizon: float

    model = "hazards"
    timed = counts_events = True
    takes_risks = takes_cap = False

    @property
    @abstractmethod
    def spared(self) -> float:
        """The value of a patient who does not have the event by the horizon."""

    @abstractmethod
    def struck(self, time: np.ndarray) -> np.ndarray:
        """The value of a patient who has the event at this time."""

    def values(self, follow_up: FollowUp) -> np.ndarray:
        """Each patient's value, taking the censored as spared."""
        found = np.where(follow_up.events > 0, self.struck(follow_up.time), self.spared)
        return np.where(np.isnan(follow_up.time), np.nan, found)

    def summary(self, incidence: Incidence) -> float:
        steps = np.diff(incidence.risk, prepend=0.0)
        return float(self.spared + steps @ (self.struck(incidence.times) - self.spared))


class Risk(TimeToEvent, Binary):
    name = "risk"
    rises = True

    @property
    def spared(self) -> float:
        return 0.0

    def struck(self, time: np.ndarray) -> np.ndarray:
        return np.ones_like(time)


class Survival(TimeToEvent, Binary):
    name = "survival"
    rises = False

    @property
    def spared(self) -> float:
        return 1.0

    def struck(self, time: np.ndarray) -> np.ndarray:
        return np.zeros_like(time)


class RestrictedMean(TimeToEvent, Continuous):
    name = "restricted_mean"
    rises = False

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, self.horizon

    @property
    def spared(self) -> float:
        return self.horizon

    def struck(self, time: np.ndarray) -> np.ndarray:
        return time

    def variance(self, mean: np.ndarray) -> np.ndarray:
        # Most patients reach the horizon, so the mean is as skewed as a rate near 100%.
        return mean * (self.horizon - mean)

    def score_limits(self, estimate: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = BINARY.score_limits(estimate / self.horizon, reach)
        return self.horizon * lower, self.horizon * upper

    def interval(
        self, estimate: np.ndarray, quantile: float, squares: np.ndarray, scatter: Scatter
    ) -> tuple[np.ndarray, np.ndarray]:
        usual = self.variance(np.clip(scatter.mean / self.horizon, 1e-6, 1 - 1e-6) * self.horizon)
        return self.score_limits(estimate, quantile**2 * scatter.variance / usual * squares)
