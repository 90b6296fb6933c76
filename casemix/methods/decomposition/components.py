"""The variance components from fitted models, and the small-sample bias of those estimates.

A sum over pairs of providers, Σ P(a)P(a*)[m(a) − m(a*)]², is the variance of m over providers. So each of
the paper's three pairwise terms is a variance, or a difference of two, and no pair is ever formed.

Every component is a quadratic form in the predicted outcomes, so errors in them add, on average, the same
form applied to the errors alone. The errors of the assignment and group models are accounted for as in an
analysis of variance, by degrees of freedom.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from casemix.methods.core.parallel import generator
from casemix.methods.decomposition.regressions import CellModel, SamplingError
from casemix.methods.decomposition.sample import Assignment, DecomposedPatients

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


# Errors are drawn for between these numbers of predictions, which gives their form to about 1%.
FEWEST, MOST = 50_000, 2_000_000


def added_by_noise(
    sample: DecomposedPatients, assignment: Assignment, model: CellModel, noise: SamplingError
) -> np.ndarray:
    """The expected components of the outcome model's errors."""
    x = sample.profiles(MOST)
    x = np.tile(x, (-(-FEWEST // (len(x) * sample.sizes.size)), 1))
    # This is numerical integration, so it takes no notice of the user's seed.
    errors = partial(noise.errors, model, generator(0, 0))
    return totals(patient_terms(errors, assignment, x), 0.0)


def lost_to_shrinkage(added: np.ndarray) -> np.ndarray:
    """A mixed model's bias, from what its posterior spread adds.

    Shrunken provider effects vary too little by just that much. Its coefficients are not shrunk, so what
    they carry, the case mix and the groups' total, varies too much.
    """
    bias = added.copy()
    bias[BETWEEN_PROVIDERS] *= -1
    bias[INDIRECT] *= -1
    bias[COVARIANCE] += 2 * added[INDIRECT]
    return bias


def corrected(sample: DecomposedPatients, plug_in: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Less the outcome model's `bias`, and that of the other two models. A variance can come out negative."""
    patients, groups = len(sample.y), sample.sizes.shape[1]
    found = plug_in - bias
    by_groups, by_providers = found[BETWEEN_GROUPS].sum(), found[BETWEEN_PROVIDERS].sum()
    # The shares of a variance that chance lets the case mix, and the groups, seem to explain.
    to_case_mix, to_groups = sample.rank / patients, (groups - 1) / patients
    change = np.zeros(len(found))
    change[BETWEEN_GROUPS] = to_case_mix * found[BETWEEN_GROUPS]
    change[INDIRECT] -= to_groups * by_providers
    change[BETWEEN_PROVIDERS] = (to_case_mix + to_groups) * found[BETWEEN_PROVIDERS]
    change[[PROVIDER, MODIFICATION]] += to_case_mix * found[MODIFICATION] * np.array([-1, 1])
    change[CASE_MIX] = (found[CASE_MIX] - (sample.rank - 1) * (by_groups + by_providers)) / patients
    # The error of the overall mean was drawn for each patient, but is the same for all and spreads nothing.
    change[CASE_MIX] += min(found[RESIDUAL] / patients, bias[CASE_MIX])
    found += change
    if sample.family.known_variance:
        # Its total is fixed by its mean, so what the others lose is residual.
        found[RESIDUAL] += plug_in.sum() * patients / (patients - 1) - found.sum()
    return found
