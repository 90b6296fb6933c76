"""Who is lost to follow-up, and when: a Cox model of censoring with a baseline for each provider.

One provider may lose patients early and another late, so their baselines share no shape.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.core import Groups
from casemix.methods.core.follow_up import COMPETING, FollowUp
from casemix.methods.numerics.cox import fit_stratified
from casemix.methods.numerics.provider_levels import relative_risks
from casemix.methods.numerics.risk_sets import Exits, RiskSets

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
