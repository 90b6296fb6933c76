"""From the solver's arrays to statuses and reasons."""

import numpy as np

from casemix.errors import listing
from casemix.methods.cohort import Cohort
from casemix.methods.estimators.results import FAILED, INFEASIBLE, SOLVED, Weights
from casemix.methods.targets import Target
from casemix.methods.weights import compiled
from casemix.methods.weights.solve import Solution


def explain(
    cohort: Cohort, target: Target, found: Solution, use: np.ndarray | bool, tolerance: float
) -> Weights:
    balanced = np.broadcast_to(use, found.duals.shape)
    status = np.full(len(cohort.providers), SOLVED, object)
    reason = np.full(len(cohort.providers), "", object)
    status[found.status == compiled.UNVERIFIED] = FAILED
    reason[found.status == compiled.UNVERIFIED] = "No solver found weights that passed the checks."
    names = np.array(cohort.coded.names, object)
    for j in np.flatnonzero(found.status == compiled.INFEASIBLE):
        own = cohort.x[cohort.starts[j] : cohort.starts[j + 1]]
        # The certificate names the worst obstacle only; columns out of reach on their own are obstacles too.
        alone = np.maximum(own.min(axis=0) - target.means, target.means - own.max(axis=0)) > tolerance
        jointly = np.abs(found.duals[j]) > 1e-6 * np.abs(found.duals[j]).max()
        status[j] = INFEASIBLE
        reason[j] = (
            f"No weights on its patients come within {tolerance:g} of the target; a tolerance of "
            f"{np.ceil(found.smallest[j] * 1e4) / 1e4:g} would do. "
            f"In the way: {listing(list(names[(alone & balanced[j]) | jointly]), 12)}."
        )
    return Weights(found.weights, status, reason, balanced, found.smallest, found.fallback)
