"""The one shape of result that every method returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from casemix.methods.core.notes import Note
from casemix.methods.standardize.intervals import LinearMap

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


def all_solved(providers: int) -> tuple[np.ndarray, np.ndarray]:
    """Statuses and reasons, for the caller to amend."""
    return np.full(providers, SOLVED, object), np.full(providers, "", object)


def closed_form(values: np.ndarray, balanced: np.ndarray) -> Weights:
    """Weights that needed no solver."""
    providers = len(balanced)
    return Weights(
        values, *all_solved(providers), balanced, np.full(providers, np.nan), np.zeros(providers, bool)
    )
