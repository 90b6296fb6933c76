"""Propensity models fitted by Newton's method.

The balancing losses are equation (1) of Li, Kuo and Li (2023) and its counterpart for the ATT, negated.
Their gradient is the imbalance, so a minimum is exact balance.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from casemix.methods.subgroups.design import Design

MAX_STEPS = 200
# Imbalance, in standard deviations, that the solver aims at, and that it accepts if rounding stops it first.
AIM, ACCEPTED = 1e-11, 1e-8
# By weak duality, a loss below −UNBOUNDED a patient proves that no weights with a mean under 10⁵ balance.
UNBOUNDED = 2e6
# Keeps the Hessian definite as some patients' weights vanish.
JITTER = 1e-13


@dataclass(frozen=True)
class Loss:
    """With margin = sign × log-odds, a patient's weight is floor + varies × exp(−margin).

    For the ATE that is 1/p or 1/(1 − p); for the ATT, 1 or p/(1 − p). Arrays are (patients,).
    """

    sign: np.ndarray
    floor: np.ndarray
    varies: np.ndarray
    likelihood: bool

    @classmethod
    def of(cls, treated: np.ndarray, estimand: str, likelihood: bool = False) -> "Loss":
        both = estimand == "ate"
        return cls(2.0 * treated - 1, 1.0 * (treated | both), 1.0 * (~treated | both), likelihood)

    def excess(self, margin: np.ndarray) -> np.ndarray:
        """The weight above its floor. It is also minus the weight's slope in the margin."""
        return self.varies * np.exp(-margin.clip(-300, 300))

    def value(self, margin: np.ndarray) -> float:
        if self.likelihood:
            return float(np.logaddexp(0, -margin).sum())
        return float(self.excess(margin).sum() - self.floor @ margin)

    def derivatives(self, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each patient's score and curvature, in the log-odds."""
        if self.likelihood:
            miss = expit(-margin)
            return self.sign * miss, miss * (1 - miss)
        excess = self.excess(margin)
        return self.sign * (self.floor + excess), excess


@dataclass(frozen=True)
class Solution:
    """`penalty` and `coefficients` have an entry for each of the design's terms; `margin` one a patient."""

    design: Design
    loss: Loss
    penalty: np.ndarray
    coefficients: np.ndarray
    margin: np.ndarray
    end: Literal["converged", "unbounded", "stalled"]

    @property
    def converged(self) -> bool:
        return self.end == "converged"

    @property
    def weights(self) -> np.ndarray:
        return self.loss.floor + self.loss.excess(self.margin)


def solve_hessian(
    design: Design, curvature: np.ndarray, penalty: np.ndarray, right: np.ndarray
) -> np.ndarray:
    hessian = design.gram(curvature)
    diagonal = hessian.diagonal() + penalty
    jitter = JITTER * (diagonal + 1)
    while True:
        np.fill_diagonal(hessian, diagonal + jitter)
        factor, failed = lapack.dpotrf(hessian.T, lower=True, clean=False)
        if not failed:
            return lapack.dpotrs(factor, right, lower=True)[0]
        jitter *= 100


def minimize(design: Design, loss: Loss, unit: np.ndarray, penalty: np.ndarray | None = None) -> Solution:
    """Minimise the loss plus ½ Σ penalty × coefficient².

    `unit` is, for each term, the gradient that an imbalance of one standard deviation would make.
    """
    penalty = np.zeros(len(unit)) if penalty is None else penalty
    coefficients, margin = np.zeros(len(unit)), np.zeros(len(loss.sign))
    value, imbalance = loss.value(margin), np.inf
    for _ in range(MAX_STEPS):
        score, curvature = loss.derivatives(margin)
        descent = design.totals(score) - penalty * coefficients
        imbalance, before = np.abs(descent / unit).max(), imbalance
        if imbalance < AIM or before <= imbalance < ACCEPTED:
            break
        step = solve_hessian(design, curvature, penalty, descent)
        change, promised = loss.sign * design.predict(step), 1e-4 * (descent @ step)
        rounding = 1e-13 * (abs(value) + len(margin))
        for halvings in range(70):
            length = 0.5**halvings
            moved = coefficients + length * step
            found = loss.value(margin + length * change) + penalty @ moved**2 / 2
            if found <= value - length * promised + rounding:
                break
        else:
            break
        coefficients, margin, value = moved, margin + length * change, found
        if value < -UNBOUNDED * len(margin):
            return Solution(design, loss, penalty, coefficients, margin, "unbounded")
    # The last step of a run that hit the limit has not been checked.
    descent = design.totals(loss.derivatives(margin)[0]) - penalty * coefficients
    reached = np.abs(descent / unit).max() < ACCEPTED
    return Solution(design, loss, penalty, coefficients, margin, "converged" if reached else "stalled")
