"""A target as weighted patients, and a model's result on them as a function of a provider's level."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from casemix.methods.core import Cohort, Link, Note, Outcome, Target
from casemix.methods.numerics.design import descend
from casemix.methods.numerics.logistic import fitted_exactly

# Keeps the tilt finite when the means lie on the edge of what patients can give.
RIDGE = 1e-7


@dataclass(frozen=True)
class TargetPatients:
    """x is (patients, columns) on the cohort's scale, and `shares` (patients,) sum to 1."""

    x: np.ndarray
    shares: np.ndarray
    notes: tuple[Note, ...] = ()


def population(cohort: Cohort, target: Target) -> TargetPatients:
    """The target's own patients; or the cohort's, given its exact values and tilted to its other means."""
    if target.rows is not None:
        x = cohort.x if target.rows.all() else cohort.x[target.rows]
        return TargetPatients(x, np.full(target.rows.sum(), 1 / target.rows.sum()))
    exact = np.zeros(len(target.means), bool) if target.exact is None else target.exact
    if exact.all():
        return TargetPatients(target.means[None], np.ones(1))
    # Features are left out of the tilt, because their stated means need not agree with their sources'.
    loose = ~exact & np.array([not column.sources for column in cohort.coded.columns], bool)
    shares = tilt(cohort.x[:, loose], target.means[loose])
    x = np.where(exact, target.means, cohort.x + (target.means - shares @ cohort.x))
    text = (
        f"Target {target.name} has no patients of its own, and a model that is not linear needs more than "
        "means. The result is averaged over the cohort's patients, "
        + (
            "given the target's values."
            if exact.any()
            else "reweighted as little as possible to those means."
        )
    )
    return TargetPatients(x, shares, (Note(text),))


def at_risk(cohort: Cohort, target: Target, outcome: Outcome) -> TargetPatients:
    """The target's patients. For a rate, each counts by their exposure."""
    patients = population(cohort, target)
    if outcome.exposure is None or target.rows is None:
        return patients
    exposure = outcome.exposure[target.rows]
    return replace(patients, shares=exposure / exposure.sum())


def tilt(x: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The weights of greatest entropy that give x these means, or come as near as any can. They sum to 1."""
    gaps = x - means

    def newton(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = softmax(gaps @ at)
        miss = weights @ gaps
        centred = gaps - miss
        gradient = -miss - RIDGE * at
        return np.linalg.solve((centred.T * weights) @ centred + RIDGE * np.eye(len(at)), gradient), gradient

    found, _ = descend(lambda at: logsumexp(gaps @ at) + RIDGE * at @ at / 2, newton, np.zeros(len(means)))
    return softmax(gaps @ found)


# Cubic interpolation on a grid this fine misses a probability by under 1e-7.
SPACING = 0.05


class Response(Protocol):
    """A patient's expected result at a score, and its derivative."""

    def mean(self, score: np.ndarray) -> np.ndarray: ...

    def slope(self, score: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class RiskCurve:
    """The target's patients gathered on a grid of scores, so that no providers × patients array is needed.

    nodes, masses (points,); moments (points, columns) each point's part of the target's column means
    """

    nodes: np.ndarray
    masses: np.ndarray
    moments: np.ndarray
    response: Response = Link.LOGIT
    bounds: tuple[float, float] = (0.0, 1.0)

    def rates(self, intercepts: np.ndarray) -> np.ndarray:
        return np.clip(self.response.mean(intercepts[:, None] + self.nodes) @ self.masses, *self.bounds)

    def derivatives(self, intercepts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rate's derivative in the intercept, and (providers, columns) how much a slope counts as one."""
        curvature = self.response.slope(intercepts[:, None] + self.nodes) + 1e-300
        steepness = curvature @ self.masses
        return steepness, curvature @ self.moments / steepness[:, None]


def risk_curve(
    patients: TargetPatients,
    slopes: np.ndarray,
    response: Response = Link.LOGIT,
    bounds: tuple[float, float] = (0.0, 1.0),
) -> RiskCurve:
    position = patients.x @ slopes / SPACING
    below = np.floor(position)
    t = position - below
    lagrange = [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]
    points, place = np.unique((below + np.arange(-1, 3)[:, None]).ravel(), return_inverse=True)
    shares = csr_array(
        ((np.array(lagrange) * patients.shares).ravel(), (place, np.tile(np.arange(len(t)), 4)))
    )
    return RiskCurve(points * SPACING, shares.sum(axis=1), shares @ patients.x, response, bounds)


def unseen_risk(cohort: Cohort, patients: TargetPatients, intercept: float, slopes: np.ndarray) -> float:
    """How far the target's rate could be off through patients for whom the model gives exactly 0 or 1.

    No event among m such patients leaves a rate of up to 3/m, which the model's curvature does not show.
    """
    seen = fitted_exactly(intercept + cohort.x @ slopes).sum()
    return float(patients.shares @ fitted_exactly(intercept + patients.x @ slopes) * 3 / max(seen, 3))
