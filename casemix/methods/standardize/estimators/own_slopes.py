"""Least squares inside each provider, which the stratified and pooled regressions share."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from casemix.methods.core.cohort import Cohort
from casemix.methods.core.outcome import Outcome
from casemix.methods.core.targets import Target
from casemix.methods.standardize.intervals import LinearMap, Noise, Uncertainty, uncertainty_from


@dataclass(frozen=True)
class OwnRegressions:
    """weights   (patients,) implied by evaluating each provider's regression as near the target as it can go
    leverage  (patients,)
    residuals (patients, k) of the columns that were passed as `responses`
    """

    weights: np.ndarray
    leverage: np.ndarray
    residuals: np.ndarray


def own_regressions(cohort: Cohort, target: Target, use: np.ndarray, responses: np.ndarray) -> OwnRegressions:
    """Regress `responses` on an intercept and the columns marked in `use`, (providers, columns)."""
    means = cohort.sums(cohort.x) / cohort.sizes[:, None]
    within, wanted = cohort.x - cohort.spread(means), target.means - means
    weights = cohort.spread(1 / cohort.sizes)
    leverage = weights.copy()
    residuals = responses - cohort.spread(cohort.sums(responses) / cohort.sizes[:, None])
    for j in np.flatnonzero(use.any(axis=1)):
        rows = slice(cohort.starts[j], cohort.starts[j + 1])
        own = within[rows, use[j]]
        gram = own.T @ own
        floor = 1e-10 * max(len(own), gram.max())
        if gram.max() <= floor:
            continue
        # Pivoted Cholesky finds the rank ten times faster than an eigendecomposition.
        factor, pivots, rank, _ = lapack.dpstrf(gram, tol=floor)
        basis = own[:, pivots[:rank] - 1] @ np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
        reach = basis.T @ own
        weights[rows] += basis @ np.linalg.solve(reach @ reach.T, reach @ wanted[j, use[j]])
        leverage[rows] += np.einsum("nk,nk->n", basis, basis)
        residuals[rows] -= basis @ (basis.T @ residuals[rows])
    return OwnRegressions(weights, leverage, residuals)


def regression_uncertainty(
    linear: LinearMap,
    residual: np.ndarray,
    leverage: np.ndarray,
    estimate: np.ndarray,
    outcome: Outcome,
    confidence: float,
) -> Uncertainty:
    """Pool the residuals of all providers, whether or not they can reach the target."""
    sizes, ones = np.diff(linear.starts), np.ones(len(residual))
    deviation = outcome.y - linear.spread(linear.sums(outcome.y) / sizes)
    noise = Noise(residual, (leverage < 1 - 1e-8).astype(float), float((1 - leverage).sum()))
    unadjusted = Noise(deviation, ones, float((sizes - 1).sum()))
    return uncertainty_from(linear, noise, unadjusted, estimate, outcome, confidence)
