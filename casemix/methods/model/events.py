"""Logistic risk models: of an event that a patient has or does not have, and of one by a horizon."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import expit, logit

from casemix.methods.core import Cohort, Link, Outcome
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.model.risk import FARTHEST, Likelihood, Linked, ModelForm, RiskModel
from casemix.methods.model.scales import LogisticScale
from casemix.methods.numerics.logistic import RIDGE, fit_provider_logistic
from casemix.methods.numerics.pseudo_outcomes import Transformation

# A provider's patients are gathered in this many bands of risk, which moves a deviate by about 0.1%.
BANDS = 16
# Beyond these log-odds, risks are too near 0 or 1 to need bands of their own.
CERTAIN = 8.0
# Pseudo-outcomes can sum to less than nothing in a rare level. This prior precision keeps its slope finite.
PSEUDO_PENALTY = 0.25
RISK = Linked(Link.LOGIT)


@dataclass(frozen=True)
class EventCounts(Likelihood):
    """`patients` and `scores` are (providers, bands)."""

    events: np.ndarray
    patients: np.ndarray
    scores: np.ndarray

    def _at(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # In place, since new arrays of this size cost more than the arithmetic.
        risk = np.exp(levels.clip(-300, 300))[:, :, None] * np.exp(self.scores)[:, None]
        spared = risk + 1
        np.reciprocal(spared, out=spared)
        risk *= spared
        expected = np.einsum("jkb,jb->jk", risk, self.patients)
        information = np.einsum("jkb,jkb,jb->jk", risk, spared, self.patients)
        logs = np.einsum("jkb,jb->jk", np.log(spared, out=spared), self.patients)
        return self.events[:, None] * levels + logs, self.events[:, None] - expected, information

    def _first_guess(self) -> np.ndarray:
        """Newton's method would take dozens of steps to reach the level of a provider with no events."""
        patients = self.patients.sum(axis=1).clip(min=1e-300)
        expected = ((self.patients * expit(self.scores)).sum(axis=1) / patients).clip(1e-15, 1 - 1e-15)
        guess = logit((self.events / patients).clip(0, 1)) - logit(expected) - self.offset
        return guess.clip(-FARTHEST * self.stride, FARTHEST * self.stride)

    @property
    def common(self) -> bool:
        return bool(self.events.sum() > self.patients.sum() / 2)

    def funnel_axes(self) -> tuple[np.ndarray, np.ndarray]:
        sign = -1 if self.common else 1
        expected = (self.patients * expit(sign * (self.scores + self.offset[:, None]))).sum(axis=1)
        observed = self.patients.sum(axis=1) - self.events if self.common else self.events
        return expected, observed / np.where(expected > 0, expected, np.nan)

    def made_up(self, volumes: np.ndarray, values: np.ndarray) -> Self:
        patients = self.patients.sum(axis=0)
        risks = (self.patients * expit(self.scores + self.offset[:, None])).sum(axis=0) / patients.clip(min=1)
        risks = (1 - risks if self.common else risks).clip(1e-12, 1 - 1e-12)
        sizes = np.outer(volumes / (patients @ risks), patients)
        events, scores = (
            np.minimum(values * volumes, sizes.sum(axis=1)),
            np.tile(logit(risks), (len(sizes), 1)),
        )
        return type(self)(np.ones(len(sizes)), np.zeros(len(sizes)), events, sizes, scores)


class EventRisk(RiskModel):
    def information(self, score: np.ndarray) -> np.ndarray:
        return Link.LOGIT.slope(score)

    def likelihood(self, rows: np.ndarray) -> EventCounts:
        providers, score = len(self.cohort), self.score[rows]
        bounded = score.clip(-CERTAIN, CERTAIN)
        band = ((bounded - bounded.min()) / (np.ptp(bounded) + 1e-9) * BANDS).astype(int)
        cell = self.cohort.labels[rows] * BANDS + band
        patients, expected = (
            np.bincount(cell, weights, providers * BANDS).reshape(providers, BANDS).astype(float)
            for weights in (None, expit(score))
        )
        # A band's score keeps its expected events exactly.
        scores = logit((expected / patients.clip(min=1)).clip(1e-15, 1 - 1e-15))
        events = self.cohort.sums(self.outcome.y * rows)
        return EventCounts(np.ones(providers), np.zeros(providers), events, patients, scores)

    def simulated(self, score: np.ndarray, rng: np.random.Generator) -> Outcome:
        return replace(self.outcome, y=(rng.random(len(score)) < expit(score)).astype(float))


class HorizonCounts(EventCounts):
    @property
    def common(self) -> bool:
        # The censored are not known to be free of the event, so the funnel always counts those who had it.
        return False


@dataclass(frozen=True)
class HorizonRisk(EventRisk):
    """The log odds of the event by the horizon, whenever it comes. It needs no proportional hazards.

    lost       (patients,) pseudo-outcomes of the event; for a restricted mean, of the share of time lost
    inflation  (patients,) their variance over that of an event with the same mean
    seen       (providers,) events observed for each unit of `lost`, so that expected can stand by observed
    """

    lost: np.ndarray
    inflation: np.ndarray
    seen: np.ndarray

    @property
    def observed(self) -> np.ndarray:
        return self.outcome.events

    def mean(self, score: np.ndarray) -> np.ndarray:
        return expit(score) * self.cohort.spread(self.seen)

    def on_own_scale(self, events: np.ndarray) -> np.ndarray:
        return np.minimum(events / self.seen, self.cohort.sizes)

    def likelihood(self, rows: np.ndarray) -> EventCounts:
        plain, cohort = super().likelihood(rows), self.cohort
        events = np.clip(cohort.sums(self.lost * rows), 0, plain.patients.sum(axis=1))
        variances = self.information(self.score) * rows + 1e-300
        dispersion = cohort.sums(variances * self.inflation) / cohort.sums(variances)
        return HorizonCounts(dispersion, plain.offset, events, plain.patients, plain.scores)


def of_events(cohort: Cohort, outcome: Outcome) -> ModelForm:
    return ModelForm(LogisticScale.start(outcome.y, cohort.groups), RISK, partial(_fit_events, outcome))


def _fit_events(outcome: Outcome, cohort: Cohort) -> RiskModel:
    fit = fit_provider_logistic(cohort.x, outcome.y, cohort)
    score = cohort.x @ fit.slopes + np.median(fit.intercepts)
    return EventRisk(cohort, outcome, score, fit.slopes, fit.root, fit.unknown, RISK).levelled()


def as_supplied(cohort: Cohort, outcome: Outcome) -> RiskModel:
    """A published model's risks. Only the common level is learned, since tests are against the average."""
    assert outcome.expected is not None and outcome.supplied is not None
    score, slopes = logit(outcome.expected), np.zeros(cohort.x.shape[1])
    # Its log odds are among the columns, so these slopes give the score of any target.
    own = np.array([column.covariate == outcome.supplied.covariate for column in cohort.coded.columns], bool)
    slopes[own] = np.linalg.lstsq(cohort.x[:, own], score - score.mean(), rcond=None)[0]
    nothing = np.zeros((len(slopes), 0))
    return EventRisk(cohort, outcome, score, slopes, nothing, nothing, RISK).levelled()


def at_horizon(cohort: Cohort, outcome: Outcome) -> ModelForm:
    family, follow_up = outcome.family, outcome.follow_up
    assert isinstance(family, TimeToEvent) and follow_up is not None
    y, inflation = outcome.y, outcome.inflation
    if inflation is None:
        pseudo = Transformation.fitted(cohort.x, follow_up, cohort.groups)(family)
        y, inflation = pseudo.y, pseudo.inflation
    units = Linked(Link.LOGIT, family.spared, float(family.struck(np.zeros(1))[0] - family.spared))
    lost = (y - units.origin) / units.unit
    events, totals = cohort.sums(outcome.events), cohort.sums(lost).clip(min=0)
    seen = np.full(len(cohort), events.sum() / max(totals.sum(), 1e-9))
    if family.known_variance:
        seen = (events + seen / 2) / (totals + 1 / 2)
    else:
        inflation = inflation * _dispersion(cohort, lost, inflation)
    fit = partial(_fit_horizon, outcome, units, lost, inflation, seen)
    return ModelForm(LogisticScale.start(lost, cohort.groups, inflation), units, fit)


def _dispersion(cohort: Cohort, lost: np.ndarray, inflation: np.ndarray) -> float:
    """A share of time lost varies less than an event with its mean would."""
    fit = fit_provider_logistic(cohort.x, lost, cohort, PSEUDO_PENALTY)
    means = expit(cohort.x @ fit.slopes + cohort.spread(fit.intercepts))
    freedom = max(1 - (len(cohort) + fit.root.shape[1]) / len(lost), 0.1)
    return float(np.sum((lost - means) ** 2) / (inflation @ (means * (1 - means)) * freedom))


def _fit_horizon(
    outcome: Outcome, units: Linked, lost: np.ndarray, inflation: np.ndarray, seen: np.ndarray, cohort: Cohort
) -> RiskModel:
    penalty = PSEUDO_PENALTY if outcome.censored else RIDGE
    fit = fit_provider_logistic(cohort.x, lost, cohort, penalty)
    score = cohort.x @ fit.slopes + np.median(fit.intercepts)
    root = fit.root * np.sqrt(inflation.mean())
    slopes = score, fit.slopes, root, fit.unknown
    return HorizonRisk(cohort, outcome, *slopes, units, lost, inflation, seen).levelled()
