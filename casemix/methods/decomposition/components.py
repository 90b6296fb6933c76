"""Equation (6) of the decomposition paper, in time linear in providers.

A sum over pairs of providers, Σ P(a)P(a*)[m(a) − m(a*)]², is the variance of m over providers. So each of
the paper's three pairwise terms is a variance, or a difference of two, and no pair is ever formed.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

NAMES = ("indirect", "direct", "covariance", "provider", "modification", "selection", "case_mix", "residual")
INDIRECT, DIRECT, COVARIANCE, PROVIDER, MODIFICATION, SELECTION, CASE_MIX, RESIDUAL = range(8)
BETWEEN_GROUPS, BETWEEN_PROVIDERS = slice(INDIRECT, PROVIDER), slice(PROVIDER, CASE_MIX)
# The least that each can be: two are covariances, and the rest variances.
FLOOR = np.array([0, 0, -np.inf, 0, 0, -np.inf, 0, 0])
# Patients are taken in blocks of about this many predictions, which fit the processor's cache.
BLOCK = 2**15

# Case mix (patients, columns) to expected outcomes (patients, groups, providers).
Means = Callable[[np.ndarray], np.ndarray]


class Chances(Protocol):
    @property
    def cells(self) -> int:
        """Groups times providers."""

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(group | x) as (patients, groups), and P(provider | group, x) as (patients, groups, providers)."""


def terms(means: np.ndarray, groups: np.ndarray, providers: np.ndarray) -> np.ndarray:
    """(patients, 8): the first six components at each case mix, then the mean of `means` and its square."""
    weights = groups[:, None, :]
    # crossed[i, z, s] is group z's outcome at the providers that group s goes to.
    crossed = means @ providers.swapaxes(1, 2)
    squares = (means * means) @ providers.swapaxes(1, 2)
    variances = squares - crossed**2
    averaged = weights @ means

    def mean(values: np.ndarray) -> np.ndarray:
        return np.einsum("iz,iz->i", groups, values)

    def anywhere(values: np.ndarray) -> np.ndarray:
        return np.einsum("izs,is->iz", values, groups)

    def own(values: np.ndarray) -> np.ndarray:
        return np.einsum("izz->iz", values)

    overall = mean(own(crossed))
    indirect, direct = own(crossed) - anywhere(crossed), anywhere(crossed) - overall[:, None]
    main = mean((providers @ (averaged * averaged).swapaxes(1, 2))[:, :, 0] - (weights @ crossed)[:, 0] ** 2)
    unselected = mean(anywhere(variances))
    return np.column_stack(
        [
            mean(indirect**2),
            mean(direct**2),
            2 * mean(indirect * direct),
            main,
            unselected - main,
            mean(own(variances)) - unselected,
            overall,
            mean(own(squares)),
        ]
    )


def patient_terms(means: Means, chances: Chances, x: np.ndarray, block: int = BLOCK) -> np.ndarray:
    """`terms`, in memory that does not grow with patients times providers."""
    size = max(block // chances.cells, 4)
    parts = (x[first : first + size] for first in range(0, len(x), size))
    return np.concatenate([terms(means(part), *chances(part)) for part in parts])


def totals(found: np.ndarray, residual: float | None, weights: np.ndarray | None = None) -> np.ndarray:
    """The eight components, averaged over patients. `residual` is None where the mean sets the variance."""
    components = np.average(found, axis=0, weights=weights)
    mean, square = components[CASE_MIX], components[RESIDUAL]
    components[CASE_MIX] = np.average((found[:, CASE_MIX] - mean) ** 2, weights=weights)
    components[RESIDUAL] = mean - square if residual is None else residual
    return components
