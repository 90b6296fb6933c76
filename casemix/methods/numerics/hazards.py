"""Proportional-hazards models of an outcome, and the way from a patient's log hazard to a result."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from casemix.methods.core import Cohort
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.follow_up import FollowUp
from casemix.methods.numerics.cox import Cox, Exits, RiskSets, fit_stratified, fit_with_levels
from casemix.methods.numerics.design import relative_risks
from casemix.methods.numerics.pseudo_outcomes import exits

# Event times are merged into this many steps for a restricted mean, which moves it by under a millionth.
MOST_STEPS = 1000
# Log cumulative hazards at the horizon.
GRID = np.arange(-20, 15, 0.05)


@dataclass(frozen=True)
class HazardResponse:
    """A patient's result at the horizon, from the log of the relative hazard. `Link` has the same methods."""

    spared: float
    sign: float
    shift: float
    log_loss: CubicSpline

    @classmethod
    def of(cls, times: np.ndarray, steps: np.ndarray, family: TimeToEvent) -> Self:
        losses = np.abs(family.struck(times) - family.spared)
        merged = np.arange(0, len(times), 1 + len(times) // MOST_STEPS if np.ptp(losses) else len(times))
        totals = np.add.reduceat(steps, merged)
        losses = np.add.reduceat(steps * losses, merged) / totals
        risks = -np.expm1(-np.outer(np.exp(GRID), totals.cumsum() / totals.sum()))
        spline = CubicSpline(GRID, np.log(np.diff(risks, prepend=0.0) @ losses + 1e-300))
        return cls(family.spared, 1.0 if family.rises else -1.0, float(np.log(totals.sum())), spline)

    def mean(self, score: np.ndarray) -> np.ndarray:
        return self.spared + self.sign * self._loss(score)

    def slope(self, score: np.ndarray) -> np.ndarray:
        return self.sign * self._loss(score) * self.log_loss(self._place(score), 1)

    def _place(self, score: np.ndarray) -> np.ndarray:
        return np.clip(score + self.shift, GRID[0], GRID[-1])

    def _loss(self, score: np.ndarray) -> np.ndarray:
        return np.exp(self.log_loss(self._place(score)) + np.minimum(score + self.shift - GRID[0], 0))


@dataclass(frozen=True)
class Hazards:
    """A Cox model with one baseline. With competing events the hazard is Fine and Gray's.

    steps     (cells,) the baseline hazard at each of `sets.times`
    accrued   (patients,) the baseline over each patient's own follow-up
    expected  (patients,) that times the patient's relative risk: the events expected at level 0
    """

    model: Cox
    leaving: Exits
    sets: RiskSets
    steps: np.ndarray
    accrued: np.ndarray
    expected: np.ndarray

    def at_scores(self, score: np.ndarray) -> Self:
        """With Breslow's baseline for these (patients,) log relative hazards."""
        steps = self.sets.hazards(relative_risks(score))
        return replace(self, steps=steps, accrued=self.sets.accrued(steps))

    def response(self, family: TimeToEvent) -> HazardResponse:
        """`family` may have an earlier horizon than the model's, if some event is that early."""
        cells = (self.sets.deaths > 0) & (self.sets.times <= family.horizon)
        return HazardResponse.of(self.sets.times[cells], self.steps[cells], family)


def two_stage(cohort: Cohort, follow_up: FollowUp) -> Hazards:
    """Slopes from within providers, then the baseline of all patients together (He and Schaubel, 2015)."""
    return _remembered(cohort, follow_up, stratified=True)


def with_levels(cohort: Cohort, follow_up: FollowUp) -> Hazards:
    """A level for each provider."""
    return _remembered(cohort, follow_up, stratified=False)


def _remembered(cohort: Cohort, follow_up: FollowUp, stratified: bool) -> Hazards:
    def fit() -> Hazards:
        time, events, groups = follow_up.time, follow_up.events, cohort.groups
        leaving = exits(cohort.x, follow_up, groups)
        sets = RiskSets.of(time, events, leaving)
        if stratified:
            model = fit_stratified(cohort.x, RiskSets.of(time, events, leaving, groups), groups)
        else:
            model = fit_with_levels(cohort.x, sets, groups)
        risks = relative_risks(cohort.x @ model.slopes)
        steps = sets.hazards(risks * groups.spread(np.exp(model.levels)))
        accrued = sets.accrued(steps)
        return Hazards(model, leaving, sets, steps, accrued, risks * accrued)

    key = follow_up.time.tobytes(), follow_up.status.tobytes(), follow_up.horizon
    return cohort.remembered(f"hazards, stratified {stratified}", key, fit)
