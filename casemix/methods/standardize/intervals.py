"""Intervals from a residual variance pooled over providers (the Kenya paper, Appendix II).

A provider's own variance is too noisy at these sizes, and is zero when it has no events.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from casemix.methods.core.notes import Note
from casemix.methods.core.outcome import Outcome

MIN_FREEDOM = 1.0


@dataclass(frozen=True)
class LinearMap:
    """Outcomes to estimates: each provider's weighted mean, less gaps @ solver @ y.

    w (patients,); gaps (providers, k); solver (k, patients). k is 0 where there is no model.
    """

    starts: np.ndarray
    w: np.ndarray
    gaps: np.ndarray
    solver: np.ndarray

    @classmethod
    def without_model(cls, starts: np.ndarray, w: np.ndarray) -> Self:
        return cls(starts, np.nan_to_num(w), np.zeros((len(starts) - 1, 0)), np.zeros((0, len(w))))

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def spread(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, np.diff(self.starts), axis=0)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self.sums(self.w * y) - self.gaps @ (self.solver @ y)

    def implied(self, provider: int) -> np.ndarray:
        """(patients,) the weight of everyone's outcome in one provider's estimate."""
        weights = -self.gaps[provider] @ self.solver
        rows = slice(self.starts[provider], self.starts[provider + 1])
        weights[rows] += self.w[rows]
        return weights

    def variances(self, noise: np.ndarray | float = 1.0) -> np.ndarray:
        """Σ implied² × each patient's variance, for all providers, without forming the implied weights."""
        scaled = self.solver * noise
        shared = self.sums((scaled * self.w).T)
        borrowed = ((self.gaps @ (scaled @ self.solver.T) - 2 * shared) * self.gaps).sum(axis=1)
        return np.maximum(self.sums(self.w**2 * noise) + borrowed, 0)


@dataclass(frozen=True)
class Redraw:
    """New outcomes under the same weights: events at each provider's rate, or residuals from the pool."""

    linear: LinearMap
    estimate: np.ndarray
    scale: float
    rates: np.ndarray | None = None
    pool: np.ndarray | None = None

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        n = len(self.linear.w)
        if self.pool is not None:
            noise = self.pool[rng.integers(len(self.pool), size=n)]
        else:
            assert self.rates is not None
            noise = (rng.random(n) < self.rates) - self.rates
        return self.estimate + self.scale * self.linear(noise)


@dataclass(frozen=True)
class Uncertainty:
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    redraw: Redraw
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Noise:
    """`influence` (patients,) weighs each squared `residual`; their sum has mean `freedom` × the variance."""

    residual: np.ndarray
    influence: np.ndarray
    freedom: float


def pooled_uncertainty(
    linear: LinearMap, within: np.ndarray, estimate: np.ndarray, outcome: Outcome, confidence: float
) -> Uncertainty:
    """`within` is (patients, k): the model's columns less their provider's weighted mean."""
    around = _around_means(linear, outcome.y)
    noise = Noise(
        around.residual - within @ (linear.solver @ outcome.y),
        around.influence,
        around.freedom - _spent_on_slopes(linear, within, around.influence),
    )
    return uncertainty_from(linear, noise, around, estimate, outcome, confidence)


def uncertainty_from(
    linear: LinearMap,
    noise: Noise,
    unadjusted: Noise,
    estimate: np.ndarray,
    outcome: Outcome,
    confidence: float,
) -> Uncertainty:
    """`noise` is about the fitted model, and `unadjusted` about each provider's mean."""
    y, squares = outcome.y, noise.influence @ noise.residual**2
    plain = unadjusted.influence @ unadjusted.residual**2
    if noise.freedom < MIN_FREEDOM or min(squares, plain) <= 1e-20 * (noise.influence @ (y - y.mean()) ** 2):
        unknown = np.full(len(estimate), np.nan)
        text = "No intervals: the weighted patients leave no residual variation from which to measure noise."
        notes = (Note(text, warning=True),) if np.isfinite(estimate).any() else ()
        return Uncertainty(unknown, unknown, unknown, Redraw(linear, unknown, 0.0, pool=np.zeros(1)), notes)
    variance, total = squares / noise.freedom, linear.variances()
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(variance * total))
    quantile = stdtrit(noise.freedom, (1 + confidence) / 2)
    if not outcome.binary:
        pool = noise.residual[noise.influence > 0] - noise.residual[noise.influence > 0].mean()
        redraw = Redraw(linear, estimate, np.sqrt(variance) / pool.std(), pool=pool)
        return Uncertainty(se, estimate - quantile * se, estimate + quantile * se, redraw)
    # The share of Bernoulli variance that the covariates leave unexplained.
    dispersion = variance / (plain / unadjusted.freedom)
    lower, upper = wilson(np.clip(estimate, 0, 1), quantile**2 * dispersion * total)
    # The interval's centre, unlike the estimate, is never 0 or 1, so every provider's draws vary.
    rates = linear.spread(np.nan_to_num((lower + upper) / 2))
    return Uncertainty(se, lower, upper, Redraw(linear, estimate, np.sqrt(dispersion), rates=rates))


def wilson(rate: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The p with (rate − p)² ≤ reach·p(1 − p), where reach is z²/n."""
    centre = (rate + reach / 2) / (1 + reach)
    half = np.sqrt(reach * rate * (1 - rate) + reach**2 / 4) / (1 + reach)
    return np.clip(centre - half, 0, rate), np.clip(centre + half, rate, 1)


def _around_means(linear: LinearMap, y: np.ndarray) -> Noise:
    own = linear.sums(linear.w**2)
    ess = np.divide(1, own, out=np.zeros_like(own), where=own > 0)
    deviation = y - linear.spread(linear.sums(linear.w * y))
    return Noise(deviation, (linear.spread(ess) * linear.w) ** 2, float(np.maximum(ess - 1, 0).sum()))


def _spent_on_slopes(linear: LinearMap, within: np.ndarray, influence: np.ndarray) -> float:
    """How far fitting the slopes lowers the expected sum of squares; with equal weights, their number."""
    scaled, outer = within * influence[:, None], linear.solver @ linear.solver.T
    centred = scaled - linear.w[:, None] * linear.spread(linear.sums(scaled))
    return float(2 * np.einsum("kn,nk->", linear.solver, centred) - ((within.T @ scaled) * outer).sum())
