"""Least squares inside each provider, which the stratified and pooled regressions share."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from casemix.methods.core import Cohort, Fit, LinearMap, Outcome, Target, Weights
from casemix.methods.standardize.intervals import Squares, linear_fit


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
    within, wanted = cohort.centred(cohort.x), target.means - cohort.case_mix
    weights = cohort.equal_weights
    leverage = weights.copy()
    residuals = cohort.centred(responses)
    for j in np.flatnonzero(use.any(axis=1)):
        rows = cohort.slices[j]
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


def regression_fit(
    linear: LinearMap,
    residual: np.ndarray,
    leverage: np.ndarray,
    weights: Weights,
    outcome: Outcome,
    confidence: float,
) -> Fit:
    """Pool the residuals of all providers, whether or not they can reach the target."""
    noise = Squares(residual, (leverage < 1 - 1e-8).astype(float), float((1 - leverage).sum()))
    unadjusted = Squares(linear.centred(outcome.y), np.ones(len(residual)), float((linear.sizes - 1).sum()))
    return linear_fit(linear, noise, unadjusted, weights, outcome, confidence)
