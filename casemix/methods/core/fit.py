"""What every method returns: its weights, and its fit to an outcome."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from casemix.methods.core.groups import Groups, weighted_gram, weighted_sums
from casemix.methods.core.output import Note

SOLVED = "solved"
RELAXED = "relaxed"
INFEASIBLE = "infeasible"
UNIDENTIFIED = "unidentified"
FAILED = "failed"
INAPPLICABLE = "inapplicable"

# The usual line, in standard deviations, below which an imbalance is taken not to matter.
NEGLIGIBLE = 0.1

Advance = Callable[[int], None]


@dataclass(frozen=True)
class LinearMap(Groups):
    """Outcomes to estimates: each provider's weighted mean, less gaps @ solver @ y.

    w (patients,); gaps (providers, k); solver (k, patients). k is 0 where there is no model.
    """

    w: np.ndarray
    gaps: np.ndarray
    solver: np.ndarray

    @classmethod
    def without_model(cls, starts: np.ndarray, w: np.ndarray) -> Self:
        return cls(starts, np.nan_to_num(w), np.zeros((len(starts) - 1, 0)), np.zeros((0, len(w))))

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self.sums(self.w * y) - self.gaps @ (self.solver @ y)

    def implied(self, provider: int) -> np.ndarray:
        """(patients,) the weight of everyone's outcome in one provider's estimate."""
        weights = -self.gaps[provider] @ self.solver
        rows = self.slices[provider]
        weights[rows] += self.w[rows]
        return weights

    def scaled(self, factors: np.ndarray) -> Self:
        """The map of outcomes that are first multiplied by (patients,) factors."""
        return replace(self, w=self.w * factors, solver=self.solver * factors)

    def variances(self, noise: np.ndarray | float = 1.0) -> np.ndarray:
        """Σ implied² × each patient's variance, for all providers, without forming the implied weights."""
        shared = weighted_sums(self.starts, self.w * noise, self.solver.T)
        borrowed = ((self.gaps @ weighted_gram(self.solver.T, noise) - 2 * shared) * self.gaps).sum(axis=1)
        return np.maximum(self.sums(self.w**2 * noise) + borrowed, 0)


@dataclass(frozen=True)
class Weights:
    """values              (patients,) sum to 1 in each provider; NaN where it has none
    status, reason      (providers,) text; the reason is empty when solved
    balanced            (providers, columns) the columns that the weights aimed at
    smallest_tolerance  (providers,) NaN unless the tolerance could not be met
    fallback            (providers,) solved by CVXPY after the compiled solution failed its check
    """

    values: np.ndarray
    status: np.ndarray
    reason: np.ndarray
    balanced: np.ndarray
    smallest_tolerance: np.ndarray
    fallback: np.ndarray
    notes: tuple[Note, ...] = ()

    def marked(self, providers: np.ndarray, status: str, reason: str | Callable[[Any], str]) -> Self:
        """With another status for the providers in a mask. `reason` may depend on the provider's number."""
        reasons = self.reason.copy()
        reasons[providers] = reason if isinstance(reason, str) else [*map(reason, np.flatnonzero(providers))]
        return replace(self, status=np.where(providers, status, self.status), reason=reasons)


@dataclass(frozen=True)
class Fit:
    """Arrays are (providers,), NaN where there is no estimate.

    `redraw` gives one joint draw of all estimates with the weights held fixed, and can be pickled.
    `modelled` says that an outcome model adjusts for what the weights leave. `extra` adds columns.
    `linear` maps outcomes to estimates, where the method is linear in them, and so gives implied weights.
    `borrowed` says that every estimate leans on other providers' patients, however good its balance.
    """

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    status: np.ndarray
    reason: np.ndarray
    modelled: bool
    redraw: Callable[[np.random.Generator], np.ndarray]
    notes: tuple[Note, ...] = ()
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)
    linear: LinearMap | None = None
    borrowed: bool = False

    def noting(self, *notes: Note) -> Self:
        return replace(self, notes=(*notes, *self.notes))


@dataclass(frozen=True)
class Masked:
    """Draws, times `known`: 1 for a provider with an estimate, and NaN for one without."""

    redraw: Callable[[np.random.Generator], np.ndarray]
    known: np.ndarray

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        return self.redraw(rng) * self.known


def closed_form(values: np.ndarray, balanced: np.ndarray) -> Weights:
    """Weights that needed no solver."""
    status, reason = (np.full(len(balanced), text, object) for text in (SOLVED, ""))
    return Weights(
        values, status, reason, balanced, np.full(len(status), np.nan), np.zeros(len(status), bool)
    )
