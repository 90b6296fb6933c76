"""Effects, and their covariance allowing for the estimated weights.

The propensity model's equations are stacked with those of the weighted means (Stefanski and Boos, 2002).
Balance makes this covariance far smaller than the one that takes the weights as known.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from casemix.methods.core import Outcome
from casemix.methods.subgroups.problem import Model
from casemix.methods.subgroups.propensity_fit import solve_hessian
from casemix.methods.subgroups.weighting import Weighting

MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class Effects:
    """means, ess  (2, groups) of the treated, then of the controls
    df          (groups,) Satterthwaite's; NaN where an arm has nothing left to estimate a variance from
    """

    means: np.ndarray
    ess: np.ndarray
    covariance: np.ndarray
    df: np.ndarray

    @property
    def estimate(self) -> np.ndarray:
        return self.means[0] - self.means[1]

    def among(self, places: np.ndarray) -> "Effects":
        """Spread over all groups, with NaN outside the mask."""
        means, ess = np.full((2, 2, len(places)), np.nan)
        covariance, df = np.full((len(places),) * 2, np.nan), np.full(len(places), np.nan)
        means[:, places], ess[:, places], df[places] = self.means, self.ess, self.df
        covariance[np.ix_(places, places)] = self.covariance
        return Effects(means, ess, covariance, df)


def shares_of(weighting: Weighting) -> tuple[np.ndarray, np.ndarray]:
    """(2, patients) the arms, and (patients, estimable groups) each patient's share of their arm's weight."""
    sample = weighting.sample
    arms = np.array([sample.treated, ~sample.treated], float)
    weights = np.nan_to_num(weighting.weights)[:, None] * sample.members[:, weighting.estimable]
    return arms, weights / (arms.T @ (arms @ weights))


def effects(weighting: Weighting, outcome: Outcome) -> Effects:
    """`outcome` is that of the weighting's patients. A group that cannot be estimated gets NaN."""
    (arms, shares), y = shares_of(weighting), outcome.y
    means, ess = arms @ (shares * y[:, None]), 1 / (arms @ shares**2)
    residuals = shares * (y[:, None] - arms.T @ means)
    influence, leverage = (arms[0] - arms[1])[:, None] * residuals, np.zeros(len(y))
    for model in weighting.fitted.models:
        if model.solution.converged and weighting.estimable.any():
            through_weights, own = _through_weights(model, residuals[model.rows])
            influence[model.rows] -= through_weights
            leverage[model.rows] += own
    # A fit passes close to its influential patients, so their residuals are too small. The correction is
    # HC3's for the slopes and HC2's for the means, which with no covariates gives Welch's interval.
    influence /= (1 - leverage.clip(max=MAX_LEVERAGE))[:, None] * np.sqrt(1 - shares.clip(max=MAX_LEVERAGE))
    variances = arms @ influence**2
    spare = ess**2 * (arms @ (shares**2 * (1 - leverage)[:, None])) - 1
    if outcome.patient is not None:
        # A person's rows move an effect together, and the degrees of freedom are counted in people.
        person = np.unique(outcome.patient, return_inverse=True)[1]
        together = csr_array((np.ones(len(y)), (person, np.arange(len(y)))))
        people = np.array([1 / ((together @ (arm[:, None] * shares)) ** 2).sum(axis=0) for arm in arms])
        spare, influence = (spare + 1) * people / ess - 1, together @ influence
    with np.errstate(divide="ignore", invalid="ignore"):
        df = variances.sum(axis=0) ** 2 / (variances**2 / spare).sum(axis=0)
    df[(spare < 1 - 1e-9).any(axis=0)] = np.nan
    return Effects(means, ess, influence.T @ influence, df).among(weighting.estimable)


def _through_weights(model: Model, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How each patient moves the effects by moving the coefficients, and their leverage on the slopes."""
    solution = model.solution
    design, loss = solution.design, solution.loss
    score, curvature = loss.derivatives(solution.margin)
    # Where a level's patients all sit at their least weight, the Hessian is singular and its inverse noise.
    curvature = curvature + 1e-7 * curvature.mean()
    inverse = solve_hessian(design, curvature, solution.penalty, np.eye(len(design.terms)))
    elastic = model.used * loss.excess(solution.margin) / solution.weights
    slopes = inverse @ design.totals(elastic[:, None] * residuals)
    leverage = design.quadratic(inverse)
    # The intercepts' part of the leverage is counted by arm, with the means.
    intercepts = design.only(design.terms[design.terms % design.width == 0])
    count = len(intercepts.terms)
    leverage -= intercepts.quadratic(solve_hessian(intercepts, curvature, np.zeros(count), np.eye(count)))
    return score[:, None] * design.predict(slopes), model.used * np.clip(curvature * leverage, 0, 1)
