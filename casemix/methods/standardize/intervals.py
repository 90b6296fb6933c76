"""Intervals for a method's estimates, and their widening where several rows belong to one patient.

A provider's own variance is too noisy at these sizes, and is zero when it has no events.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.special import stdtrit

from casemix.methods.core import Cohort, Family, Fit, LinearMap, Note, Outcome, Weights
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.count import COUNT
from casemix.methods.core.families.family import Noise, Scatter
from casemix.methods.core.fit import UNIDENTIFIED
from casemix.methods.core.groups import weighted_gram, weighted_sums
from casemix.methods.numerics.repeated_rows import Likeness, deviations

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


RATIOS = ("observed_over_expected", "predicted_over_expected")


@dataclass(frozen=True)
class _PersonRedraw:
    """The method's own draw, of which `kept` stays, and a normal draw for each person and each block."""

    redraw: Callable[[np.random.Generator], np.ndarray]
    estimate: np.ndarray
    kept: float
    loadings: csr_array

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        own = self.kept * (self.redraw(rng) - self.estimate)
        return self.estimate + own + self.loadings @ rng.standard_normal(self.loadings.shape[1])


def by_person(fit: Fit, cohort: Cohort, weights: Weights, outcome: Outcome) -> Fit:
    likeness, family = Likeness.of(cohort, outcome), outcome.family
    w = np.nan_to_num(weights.values if fit.linear is None else fit.linear.w) * deviations(outcome)
    hidden = 1.0 if family.known_variance else likeness.hidden
    effects, blocks, extra = hidden * likeness.design_effects(w), likeness.blocks, dict(fit.extra)
    for name in (name for name in RATIOS if name in extra):
        kind, ends = COUNT if family.counts_events else CONTINUOUS, (f"{name}_lower", f"{name}_upper")
        extra |= zip(ends, _widened(kind, extra[name], extra[ends[0]], extra[ends[1]], effects), strict=True)
    lower, upper = _widened(family, fit.estimate, fit.lower, fit.upper, effects)

    sizes = likeness.loadings(w) * np.nan_to_num(fit.se)[blocks.provider] * np.sqrt(hidden)
    shares = {"person": likeness.across, "block": likeness.within - likeness.across}
    columns = {"person": blocks.person, "block": np.arange(len(sizes))}
    parts = [csr_array((sizes * np.sqrt(shares[k]), (blocks.provider, columns[k]))) for k in shares]
    kept = float(np.sqrt(hidden * (1 - likeness.within)))
    text = (
        f"Some patients have several rows, whose outcomes have a correlation of {likeness.within:.2f} after "
        f"adjustment. That makes the typical interval {np.median(effects) ** 0.5:.2f} times as wide."
    )
    return replace(
        fit,
        se=fit.se * np.sqrt(effects),
        lower=lower,
        upper=upper,
        redraw=_PersonRedraw(fit.redraw, fit.estimate, kept, hstack(parts, format="csr")),
        extra=extra | {"people": blocks.people, "design_effect": effects},
    ).noting(Note(text))


def _widened(
    family: Family, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each limit is read as that of a score interval, and found again with `factor` times the variance."""
    centre, ends = family.clip(estimate), []
    for side, end in enumerate((lower, upper)):
        variance = family.variance(end)
        reach = np.divide((centre - end) ** 2, variance, out=np.zeros(len(end)), where=variance > 0)
        ends.append(family.score_limits(centre, reach * factor)[side])
    return np.minimum(ends[0], lower), np.maximum(ends[1], upper)
