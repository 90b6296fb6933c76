"""Widen a fit's intervals, and tie its draws together, where several rows belong to one person."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, hstack

from casemix.methods.core import Cohort, Family, Fit, Note, Outcome, Weights
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.count import COUNT
from casemix.methods.numerics.repeated_rows import Likeness, deviations

RATIOS = ("observed_over_expected", "predicted_over_expected")


@dataclass(frozen=True)
class _Redraw:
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
        redraw=_Redraw(fit.redraw, fit.estimate, kept, hstack(parts, format="csr")),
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
