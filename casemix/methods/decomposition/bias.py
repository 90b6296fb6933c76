"""The small-sample bias of the plug-in estimates, which the paper leaves open.

Every component is a quadratic form in the predicted outcomes, so errors in them add, on average, the same
form applied to the errors alone. The errors of the assignment and group models are accounted for as in an
analysis of variance, by degrees of freedom.
"""

from functools import partial

import numpy as np

from casemix.methods.core.parallel import generator
from casemix.methods.decomposition.assignment import Assignment
from casemix.methods.decomposition.cells import CellModel, Noise
from casemix.methods.decomposition.components import (
    BETWEEN_GROUPS,
    BETWEEN_PROVIDERS,
    CASE_MIX,
    COVARIANCE,
    INDIRECT,
    MODIFICATION,
    PROVIDER,
    RESIDUAL,
    patient_terms,
    totals,
)
from casemix.methods.decomposition.sample import Sample

# Errors are drawn for between these numbers of predictions, which gives their form to about 1%.
FEWEST, MOST = 50_000, 2_000_000


def added_by_noise(sample: Sample, assignment: Assignment, model: CellModel, noise: Noise) -> np.ndarray:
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


def corrected(sample: Sample, plug_in: np.ndarray, bias: np.ndarray) -> np.ndarray:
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
