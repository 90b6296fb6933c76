"""Which columns to balance, and from the solver's arrays to statuses and reasons."""

import numpy as np

from casemix.errors import listing
from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import FAILED, INFEASIBLE, Weights, all_solved
from casemix.methods.core.targets import Target
from casemix.methods.numerics.weights import compiled
from casemix.methods.numerics.weights.solve import Solution
from casemix.methods.standardize.estimation_options import Options


def weighable(cohort: Cohort, target: Target, options: Options) -> np.ndarray:
    """(providers, columns) the columns not left to the outcome model: X_null^c in the targeted paper."""
    null = cohort.null_cases(target.means)
    if options.null_cases == "anywhere":
        null = np.broadcast_to(null.any(axis=0), null.shape)
    return ~null & ~cohort.coded.named(options.leave_to_model, "leave_to_model")


def explain(
    cohort: Cohort, target: Target, found: Solution, use: np.ndarray | bool, tolerance: float
) -> Weights:
    balanced = np.broadcast_to(use, found.duals.shape)
    status, reason = all_solved(len(cohort.providers))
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
