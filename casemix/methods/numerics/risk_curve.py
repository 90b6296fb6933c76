"""Direct standardisation of a model with a link: the target's result at each provider's intercept."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from casemix.methods.core import Cohort, Link
from casemix.methods.numerics.logistic import fitted_exactly
from casemix.methods.numerics.target_patients import Population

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
    patients: Population,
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


def unseen_risk(cohort: Cohort, patients: Population, intercept: float, slopes: np.ndarray) -> float:
    """How far the target's rate could be off through patients for whom the model gives exactly 0 or 1.

    No event among m such patients leaves a rate of up to 3/m, which the model's curvature does not show.
    """
    seen = fitted_exactly(intercept + cohort.x @ slopes).sum()
    return float(patients.shares @ fitted_exactly(intercept + patients.x @ slopes) * 3 / max(seen, 3))
