"""Intervals from a residual variance pooled over providers (the Kenya paper, Appendix II).

A provider's own variance is too noisy at these sizes, and is zero when it has no events.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import stdtrit

from casemix.methods.core import Fit, LinearMap, Note, Outcome, Weights
from casemix.methods.core.families.family import Noise, Scatter
from casemix.methods.core.fit import UNIDENTIFIED
from casemix.methods.core.products import weighted_gram, weighted_sums

MIN_FREEDOM = 1.0


@dataclass(frozen=True)
class Redraw:
    """All estimates again, from new outcomes under the same weights. With no `noise` they do not move."""

    linear: LinearMap
    estimate: np.ndarray
    noise: Noise | None

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        if self.noise is None:
            return self.estimate
        return self.estimate + self.noise.scale * self.linear(self.noise(rng))

    def together(self, generators: list[np.random.Generator]) -> list[np.ndarray]:
        """A draw from each generator, for one pass over the model's columns."""
        if self.noise is None:
            return [self.estimate] * len(generators)
        linear, noise = self.linear, np.empty((len(generators), len(self.linear.w)))
        for row, rng in zip(noise, generators, strict=True):
            row[:] = self.noise(rng)
        modelled = noise @ linear.solver.T @ linear.gaps.T
        noise *= linear.w
        return list(self.estimate + self.noise.scale * ([*map(linear.sums, noise)] - modelled))


@dataclass(frozen=True)
class Squares:
    """`influence` (patients,) weighs each squared `residual`; their sum has mean `freedom` × the variance."""

    residual: np.ndarray
    influence: np.ndarray
    freedom: float


def pooled_fit(
    linear: LinearMap, within: np.ndarray, weights: Weights, outcome: Outcome, confidence: float
) -> Fit:
    """`within` is (patients, k): the model's columns less their provider's weighted mean."""
    around = _around_means(linear, outcome.y)
    noise = Squares(
        around.residual - within @ (linear.solver @ outcome.y),
        around.influence,
        around.freedom - _spent_on_slopes(linear, within, around.influence),
    )
    return linear_fit(linear, noise, around, weights, outcome, confidence)


def linear_fit(
    linear: LinearMap,
    noise: Squares,
    unadjusted: Squares,
    weights: Weights,
    outcome: Outcome,
    confidence: float,
) -> Fit:
    """`noise` is about the fitted model, and `unadjusted` about each provider's mean."""
    known = (linear.sums(linear.w) > 0) & (weights.status != UNIDENTIFIED)
    estimate = np.where(known, linear(outcome.y), np.nan)
    fit = partial(Fit, estimate, status=weights.status, reason=weights.reason, modelled=True, linear=linear)
    y, squares = outcome.y, noise.influence @ noise.residual**2
    plain = unadjusted.influence @ unadjusted.residual**2
    if noise.freedom < MIN_FREEDOM or min(squares, plain) <= 1e-20 * (noise.influence @ (y - y.mean()) ** 2):
        unknown = np.full(len(estimate), np.nan)
        text = "No intervals: the weighted patients leave no residual variation from which to measure noise."
        notes = (Note(text, warning=True),) if np.isfinite(estimate).any() else ()
        return fit(unknown, unknown, unknown, redraw=Redraw(linear, unknown, None), notes=notes)
    used, mean = noise.influence > 0, float(np.average(y, weights=noise.influence))
    scatter = Scatter(noise.residual[used], squares / noise.freedom, plain / unadjusted.freedom, mean)
    if outcome.inflation is not None:
        scatter = _deflated(scatter, outcome.inflation[used], noise.influence[used])
        linear = linear.scaled(np.sqrt(outcome.inflation))
    total, family = linear.variances(), outcome.family
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(scatter.variance * total))
    lower, upper = family.interval(estimate, stdtrit(noise.freedom, (1 + confidence) / 2), total, scatter)
    # The interval's centre, unlike the estimate, is never at a bound, so every provider's draws vary.
    redraw = Redraw(linear, estimate, family.noise(linear, np.nan_to_num((lower + upper) / 2), scatter))
    return fit(se, lower, upper, redraw=redraw)


def _deflated(scatter: Scatter, inflation: np.ndarray, influence: np.ndarray) -> Scatter:
    """As it would be if every row were fully followed, with unit exposure."""
    variance = scatter.variance / np.average(inflation, weights=influence)
    explained = max(scatter.unadjusted - scatter.variance, 0)
    return Scatter(scatter.residuals / np.sqrt(inflation), variance, variance + explained, scatter.mean)


def _around_means(linear: LinearMap, y: np.ndarray) -> Squares:
    own = linear.sums(linear.w**2)
    ess = np.divide(1, own, out=np.zeros_like(own), where=own > 0)
    deviation = y - linear.spread(linear.sums(linear.w * y))
    return Squares(deviation, (linear.spread(ess) * linear.w) ** 2, float(np.maximum(ess - 1, 0).sum()))


def _spent_on_slopes(linear: LinearMap, within: np.ndarray, influence: np.ndarray) -> float:
    """How far fitting the slopes lowers the expected sum of squares; with equal weights, their number."""
    own = influence @ np.einsum("kn,nk->n", linear.solver, within)
    shared = weighted_sums(linear.starts, linear.w, linear.solver.T) * weighted_sums(
        linear.starts, influence, within
    )
    outer = linear.solver @ linear.solver.T
    return float(2 * (own - shared.sum()) - (weighted_gram(within, influence) * outer).sum())
