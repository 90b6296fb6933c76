"""Least squares inside each provider: the stratified and the pooled regressions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from casemix.common.errors import listing
from casemix.methods.core import Advance, Cohort, Fit, LinearMap, Outcome, Target, Weights
from casemix.methods.core.fit import NEGLIGIBLE, RELAXED, UNIDENTIFIED, closed_form
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import weighable
from casemix.methods.standardize.estimators.linear import absorbed_slopes, identified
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


def stratified_weights(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """The implied weights, which are the most even ones of either sign that balance exactly."""
    use = np.ones(cohort.fixed.shape, bool)
    weights = closed_form(own_regressions(cohort, target, use, cohort.x[:, :0]).weights, use)
    beyond = np.abs(cohort.weighted_case_mix(weights.values) - target.means) > NEGLIGIBLE
    text = 'Its patients are too few or too alike to give a slope for {}. Method "pooled" would borrow one.'
    lost = beyond.any(axis=1)
    weights.values[cohort.spread(lost)] = np.nan
    advance(len(cohort))
    return weights.marked(lost, UNIDENTIFIED, lambda j: text.format(listing(cohort.names_of(beyond[j]))))


def stratified(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    """A regression in each provider: {·, SR(X)} in the targeted paper's Table A2."""
    own = own_regressions(cohort, target, weights.balanced, outcome.y[:, None])
    linear = LinearMap.without_model(cohort.starts, weights.values)
    found = regression_fit(linear, own.residuals[:, 0], own.leverage, weights, outcome, options.confidence)
    return replace(found, modelled=False)


def pooled_weights(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """The weights implied by each provider's own slopes. The common slopes then adjust what these leave."""
    use = weighable(cohort, target, options)
    weights = closed_form(own_regressions(cohort, target, use, cohort.x[:, :0]).weights, use)
    short = use & (np.abs(cohort.weighted_case_mix(weights.values) - target.means) > 1e-4)
    text = "Its own patients cannot give every slope for {}; the rest is borrowed from the other providers."
    advance(len(cohort))
    return weights.marked(
        short.any(axis=1), RELAXED, lambda j: text.format(listing(cohort.names_of(short[j])))
    )


def pooled(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    """Own slopes where every provider varies, common slopes elsewhere: {·, PR(X)} in the targeted paper."""
    own = own_regressions(cohort, target, weights.balanced, np.column_stack([outcome.y, cohort.x]))
    slopes = absorbed_slopes(cohort, own.residuals[:, 1:], 1.0)
    gaps = cohort.weighted_case_mix(weights.values) - target.means
    linear = LinearMap(cohort.starts, weights.values, gaps, slopes.solver)
    weights = identified(cohort, weights, gaps, slopes.unknown)
    residual = own.residuals[:, 0] - slopes.within @ (slopes.solver @ outcome.y)
    leverage = own.leverage + np.einsum("nk,kn->n", slopes.within, slopes.solver)
    return regression_fit(linear, residual, leverage, weights, outcome, options.confidence).noting(
        *weights.notes
    )
