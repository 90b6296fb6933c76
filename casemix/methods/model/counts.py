"""Risk models in which a provider's events are set against an expected total: counts, and times to events."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import betainc, betaincc, gammainc, gammaincc, ndtri

from casemix.methods.core import Cohort, Link, Outcome
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.follow_up import EVENT
from casemix.methods.model.risk import Likelihood, Linked, ModelForm, RiskModel
from casemix.methods.model.scales import PoissonScale
from casemix.methods.numerics.counts import Counts, slope_errors, within_providers
from casemix.methods.numerics.cox import RiskSets, information
from casemix.methods.numerics.design import relative_risks, split_directions
from casemix.methods.numerics.hazards import Hazards, two_stage

RATE = Linked(Link.LOG)


@dataclass(frozen=True)
class Totals(Likelihood):
    """A negative binomial total with mean m = expected × exp(level), and variance m + kappa × m².

    `unevenness` is Σμ × Σμ³ / (Σμ²)² over its patients' means μ, which is 1 if they are all alike.
    """

    events: np.ndarray
    expected: np.ndarray
    kappa: np.ndarray
    unevenness: np.ndarray | float = 1.0

    def _at(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        events, kappa = self.events[:, None], np.maximum(self.kappa, 1e-100)[:, None]
        means = self.expected[:, None] * np.exp(levels.clip(-200, 200))
        extra = 1 + kappa * means
        logs = events * levels - (events + 1 / kappa) * np.log1p(kappa * means)
        return logs, (events - means) / extra, means / extra

    def deviates(self) -> np.ndarray:
        """From the mid-p value."""
        means = self.expected * np.exp(self.offset) / self.dispersion
        events = np.maximum(self.events / self.dispersion, 1e-12) + np.array([[0], [1]])
        excess = self.kappa * self.dispersion * means
        if np.any(excess > 1e-6):
            excess = np.maximum(excess, 1e-6)
            above, below = _tails(events, means, excess)
            # A few patients with large means lengthen the upper tail. A shifted law has the right skewness.
            longer = excess + (self.unevenness - 1) * excess**2 / (1 + excess)
            shift = means - means * (1 + excess) / (1 + longer)
            above = np.maximum(above, _tails(np.maximum(events - shift, 1e-12), means - shift, longer)[0])
        else:
            above, below = (tail(events, means).mean(axis=0) for tail in (gammainc, gammaincc))
        return np.where(above < below, -ndtri(above.clip(min=1e-300)), ndtri(below.clip(min=1e-300)))

    def funnel_axes(self) -> tuple[np.ndarray, np.ndarray]:
        expected = self.expected * np.exp(self.offset)
        return expected, self.events / np.where(expected > 0, expected, np.nan)

    def made_up(self, volumes: np.ndarray, values: np.ndarray) -> Self:
        expected, ones = self.funnel_axes()[0], np.ones(len(volumes))
        excess = self.kappa @ expected**2 / expected.sum()
        return type(self)(
            ones, 0 * ones, values * volumes, volumes, excess / volumes, float(np.median(self.unevenness))
        )


def _tails(events: np.ndarray, means: np.ndarray, excess: np.ndarray) -> list[np.ndarray]:
    """The mid-p values above and below, for a negative binomial count of variance means × (1 + excess)."""
    return [
        tail(events, means / excess + 1e-300, excess / (1 + excess)).mean(axis=0)
        for tail in (betainc, betaincc)
    ]


@dataclass(frozen=True)
class CountRisk(RiskModel):
    """A patient expects counts.exposure × exp(score) events. `scale` is the variance beyond counts.alpha."""

    counts: Counts
    scale: float

    @property
    def observed(self) -> np.ndarray:
        return self.counts.events

    def mean(self, score: np.ndarray) -> np.ndarray:
        return self.counts.means(score)

    def information(self, score: np.ndarray) -> np.ndarray:
        means, cohort = self.mean(score), self.cohort
        return means / cohort.spread(1 + self._kappa(means) * cohort.sums(means))

    def likelihood(self, rows: np.ndarray) -> Totals:
        means, cohort = self.expected * rows, self.cohort
        dispersion, events = np.full(len(cohort), self.scale), cohort.sums(self.observed * rows)
        total, squares, cubes = (cohort.sums(means**power) for power in (1, 2, 3))
        unevenness = np.maximum(total * cubes / (squares**2 + 1e-300), 1)
        return Totals(dispersion, 0 * dispersion, events, total, self._kappa(means), unevenness)

    def level_of(self, rows: np.ndarray) -> float:
        return float(np.log(max(self.observed[rows].sum(), 1e-9) / max(self.expected[rows].sum(), 1e-300)))

    def simulated(self, score: np.ndarray, rng: np.random.Generator) -> Outcome:
        means, alpha = self.mean(score), self.counts.alpha
        events = rng.poisson(rng.gamma(1 / alpha, alpha * means) if alpha else means)
        return replace(self.outcome, y=events / self.counts.exposure)

    def _kappa(self, means: np.ndarray) -> np.ndarray:
        return self.counts.alpha * self.cohort.sums(means**2) / (self.cohort.sums(means) ** 2 + 1e-300)


@dataclass(frozen=True)
class HazardRisk(CountRisk):
    """The exposure is the baseline hazard over each patient's follow-up, so this is the log-rank test."""

    hazards: Hazards

    def foretold(self, score: np.ndarray) -> np.ndarray:
        """The risk F(h) by the horizon, less (F(h) − F(c)) / (1 − F(c)) for a patient who was lost at c.

        The log-rank `mean` is no forecast: it grows when patients live longer, and can pass their number.
        """
        follow_up, risks = self.outcome.follow_up, relative_risks(score)
        assert follow_up is not None
        by_horizon = self.hazards.steps.sum() * risks
        followed = np.where(follow_up.lost, self.hazards.accrued * risks, by_horizon)
        return -np.expm1(-followed) * np.exp(followed - by_horizon)

    def simulated(self, score: np.ndarray, rng: np.random.Generator) -> Outcome:
        """Follow-up ends as it did. A patient who had the event takes that of another, followed as long."""
        follow_up, family, sets = self.outcome.follow_up, self.outcome.family, self.hazards.sets
        assert follow_up is not None and isinstance(family, TimeToEvent)
        spared = np.flatnonzero(follow_up.events == 0)
        spared = spared[np.argsort(follow_up.time[spared], kind="stable")]
        ends = np.append(follow_up.time[spared], follow_up.horizon), np.append(follow_up.status[spared], 0)
        first = np.searchsorted(ends[0], follow_up.time)
        donor = rng.integers(first, len(ends[0]))
        time, status = (
            np.where(follow_up.events > 0, each[donor], own)
            for each, own in zip(ends, (follow_up.time, follow_up.status), strict=True)
        )
        drawn = rng.exponential(size=len(score)) / relative_risks(score)
        when = np.append(sets.times, np.inf)[np.searchsorted(self.hazards.steps.cumsum(), drawn)]
        # An event that rules out the competing one may come at any time up to the horizon.
        struck = when <= np.where(status > EVENT, follow_up.horizon, time)
        new = replace(follow_up, time=np.where(struck, when, time), status=np.where(struck, EVENT, status))
        return replace(self.outcome, y=family.values(new), follow_up=new)


def of_rates(cohort: Cohort, outcome: Outcome) -> ModelForm:
    inflation = 1 / outcome.sizes if outcome.inflation is None else outcome.inflation
    return ModelForm(
        PoissonScale.start(outcome.y, cohort.groups, inflation), RATE, partial(_fit_rates, outcome)
    )


def _fit_rates(outcome: Outcome, cohort: Cohort) -> RiskModel:
    model = within_providers(cohort, outcome)
    slopes = cohort.x @ model.slopes, model.slopes, slope_errors(cohort, model, model)[1], model.unknown
    return CountRisk(cohort, outcome, *slopes, RATE, Counts.of(outcome, model.alpha), model.scale).levelled()


def of_hazards(cohort: Cohort, outcome: Outcome) -> ModelForm:
    """An event is a count of 0 or 1, whose exposure is the baseline hazard over the patient's follow-up."""
    assert outcome.follow_up is not None
    exposure = two_stage(cohort, outcome.follow_up).accrued.clip(min=1e-9)
    scale = PoissonScale.start(outcome.events / exposure, cohort.groups, 1 / exposure)
    return ModelForm(scale, RATE, partial(_fit_hazards, outcome))


def _fit_hazards(outcome: Outcome, cohort: Cohort) -> RiskModel:
    follow_up, family = outcome.follow_up, outcome.family
    assert follow_up is not None and isinstance(family, TimeToEvent)
    hazards = two_stage(cohort, follow_up)
    model, sets = hazards.model, RiskSets.of(follow_up.time, follow_up.events, hazards.leaving, cohort.groups)
    score = cohort.x @ model.slopes
    root = split_directions(information(cohort.x, sets, relative_risks(score)), 1000 * len(score))[0]
    counts, response = Counts(follow_up.events, hazards.accrued), hazards.response(family)
    return HazardRisk(
        cohort, outcome, score, model.slopes, root, model.unknown, response, counts, 1.0, hazards
    )
