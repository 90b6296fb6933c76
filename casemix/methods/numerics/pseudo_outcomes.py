"""A model of who is lost to follow-up, and from it a value for every patient whose mean is right.

One provider may lose patients early and another late, so their baselines share no shape.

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
from casemix.methods.numerics.cox import Exits, RiskSets, fit_stratified
from casemix.methods.numerics.design import relative_risks

# Censoring times are gathered into this many periods, so that nothing is patients × times.
PERIODS = 20
# The prior precision of a slope in a working model. It matters only when there are few events.
PENALTY = 4.0


def working_risks(x: np.ndarray, sets: RiskSets, groups: Groups) -> np.ndarray:
    """(patients,) relative risks from slopes that are learned within providers."""
    return relative_risks(x @ fit_stratified(x, sets, groups, PENALTY).slopes)


def loss_risks(x: np.ndarray, follow_up: FollowUp, groups: Groups) -> np.ndarray:
    """(patients,) each one's relative risk of being censored."""
    return working_risks(x, _losses(follow_up, groups)[0], groups)


def _losses(follow_up: FollowUp, groups: Groups) -> tuple[RiskSets, np.ndarray]:
    """Risk sets on a clock of ranks, where an event comes just before a censoring at the same time."""
    times, rank = np.unique(follow_up.time, return_inverse=True)
    clock = 2.0 * rank + follow_up.lost
    return RiskSets.of(clock, follow_up.lost.astype(float), Exits.at(clock), groups), times


@dataclass(frozen=True)
class Censoring:
    """A patient's chance of still being followed is exp(−risks × the provider's baseline).

    ends, middles  (periods,) the last and the median censoring time in each period
    baselines      (providers, periods) up to and including each end; infinite once nobody is left
    own            (patients,) the baseline just before each patient's own time
    """

    groups: Groups
    ends: np.ndarray
    middles: np.ndarray
    baselines: np.ndarray
    own: np.ndarray
    risks: np.ndarray

    @classmethod
    def of(cls, follow_up: FollowUp, groups: Groups, risks: np.ndarray) -> Self:
        sets, times = _losses(follow_up, groups)
        # With equal risks these steps give the reverse Kaplan-Meier estimate exactly.
        at_risk = sets.totals(np.ones(len(risks)))
        with np.errstate(divide="ignore"):
            steps = -np.log1p(-sets.deaths / at_risk) * at_risk / sets.totals(risks)
        running = sets.running(steps)
        cell = np.rint(np.arange(len(running)) @ sets.leaving).astype(int) - follow_up.lost
        lost = np.sort(follow_up.time[follow_up.lost])
        ends = np.unique(lost)
        if len(ends) > PERIODS:
            # Half by count and half by time, since censoring is often bunched near the horizon.
            shares = np.linspace(0, 1, PERIODS // 2 + 1)[1:]
            by_time = ends[np.searchsorted(ends, shares * ends[-1]).clip(max=len(ends) - 1)]
            ends = np.union1d(np.quantile(lost, shares, method="higher"), by_time)
        counts = np.searchsorted(lost, ends, "right")
        middles = lost[(np.append(0, counts[:-1]) + counts) // 2]
        clock = 2 * np.searchsorted(times, ends) + 1
        baselines = [
            running[cells][np.searchsorted(sets.times[cells], clock, "right") - 1]
            for cells in sets.strata.slices
        ]
        return cls(groups, ends, middles, np.array(baselines), running[cell], risks)

    def hazard(self, period: int) -> np.ndarray:
        """(patients,) −log of the chance of being followed beyond a period. Period −1 is the start."""
        if period < 0:
            return np.zeros(len(self.risks))
        return self.risks * self.groups.spread(self.baselines[:, period])


def exits(x: np.ndarray, follow_up: FollowUp, groups: Groups) -> Exits:
    """When patients leave the risk set of the event, so that its hazard gives the cumulative incidence.

    After a competing event a patient stays as long as follow-up would have lasted (Fine and Gray, 1999).
    """
    stays, time = follow_up.status == COMPETING, follow_up.time
    if not (stays.any() and follow_up.lost.any()):
        return Exits.at(np.where(stays, follow_up.horizon, time))
    model = Censoring.of(follow_up, groups, loss_risks(x, follow_up, groups))
    rows, others = np.flatnonzero(stays), np.flatnonzero(~stays)
    parts, remaining = [(others, time[others], np.ones(len(others)))], np.ones(len(rows))
    for period, middle in enumerate(model.middles):
        beyond = np.exp(np.minimum(model.risks * model.own - model.hazard(period), 0))[rows]
        parts.append((rows, np.maximum(middle, time[rows]), remaining - beyond))
        remaining = beyond
    parts.append((rows, np.full(len(rows), follow_up.horizon), remaining))
    patient, when, share = map(np.concatenate, zip(*parts, strict=True))
    return Exits(patient[share > 0], when[share > 0], share[share > 0])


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
                period = period - 1
                earlier = weights(period)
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
