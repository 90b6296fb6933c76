"""The logistic risk model, for an event that a patient has or does not have."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit

from casemix.methods.compare.risk_models.base import FARTHEST, Likelihood, RiskModel
from casemix.methods.core import Cohort, Outcome
from casemix.methods.numerics.logistic import fit_provider_logistic

# A provider's patients are gathered in this many bands of risk, which moves a deviate by about 0.1%.
BANDS = 16
# Beyond these log-odds, risks are too near 0 or 1 to need bands of their own.
CERTAIN = 8.0


@dataclass(frozen=True)
class EventCounts(Likelihood):
    """`patients` and `scores` are (providers, bands)."""

    events: np.ndarray
    patients: np.ndarray
    scores: np.ndarray

    def _at(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        odds = np.exp(levels.clip(-300, 300))[:, :, None] * np.exp(self.scores)[:, None]
        spared = 1 / (1 + odds)
        risk = odds * spared
        logs, expected, information = (
            (each @ self.patients[:, :, None])[:, :, 0] for each in (np.log(spared), risk, risk * spared)
        )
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
    def result(self, score: np.ndarray) -> np.ndarray:
        return expit(score)

    def information(self, score: np.ndarray) -> np.ndarray:
        return expit(score) * expit(-score)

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


def fit_events(cohort: Cohort, outcome: Outcome) -> RiskModel:
    fit = fit_provider_logistic(cohort.x, outcome.y, cohort)
    score = cohort.x @ fit.slopes + np.median(fit.intercepts)
    return EventRisk(cohort, outcome, score, fit.slopes, fit.root, fit.unknown).levelled()
