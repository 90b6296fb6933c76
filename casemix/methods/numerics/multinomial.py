"""Multinomial logistic regression for hundreds of classes, in bounded memory.

No class is a reference: coefficients sum to zero over classes, and the ridge treats all alike. With many
classes the Hessian is nearly block diagonal, so its blocks precondition L-BFGS and the rest is never formed.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from casemix.methods.numerics.design import covariance_root, standardizer, with_intercept

# The precision of a normal prior on each slope, per standard deviation of its column.
RIDGE = 0.1
# Only so that a class with no patients has a finite intercept.
INTERCEPT_RIDGE = 1e-6
MAX_STEPS = 500
# Rows are taken in blocks of about this many probabilities, which fit the processor's cache.
BLOCK = 2**16
# The most unknowns for which steps use the whole Hessian.
FEW = 100
# The Hessian is formed again once some log-odds has moved this far.
STALE = 2.0


@dataclass(frozen=True)
class Multinomial:
    """coefficients is (1 + columns, classes), the intercepts first."""

    coefficients: np.ndarray
    ridge: float
    converged: bool

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """(rows, classes). For many rows and classes, use `blocks`."""
        odds, totals, _ = _odds(with_intercept(x), self.coefficients)
        odds /= totals[:, None]
        return odds

    def blocks(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices of the rows, each with its probabilities."""
        for rows in _slices(len(x), self.coefficients.shape[1]):
            yield rows, self.probabilities(x[rows])

    def own(self, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Each row's probability of its own class."""
        return np.concatenate([p[np.arange(len(p)), labels[rows]] for rows, p in self.blocks(x)])

    def posterior(self, x: np.ndarray, weights: np.ndarray | None = None) -> "MultinomialPosterior":
        """The normal approximation, from the rows and weights that were fitted.

        Where the whole Hessian would cost too much, classes are drawn independently. That is exact when
        covariates say nothing of the class, and otherwise too narrow in the few directions in which many
        classes move together.
        """
        problem = _MultinomialProblem.of(x, weights, self.ridge)
        size = self.coefficients.size
        whole = size <= 2000 and len(x) * size**2 <= 5e10
        hessian = problem.hessian(problem.scaled(x, self.coefficients), whole)
        return MultinomialPosterior(self, problem.scaling, covariance_root(hessian))


@dataclass(frozen=True)
class MultinomialPosterior:
    """`root` is a stack of covariance roots on the standardised scale: one in all, or one a class."""

    model: Multinomial
    scaling: np.ndarray
    root: np.ndarray

    def draw(self, rng: np.random.Generator) -> Multinomial:
        noise = self.root @ rng.standard_normal((*self.root.shape[:2], 1))
        shift = self.scaling @ noise.reshape(-1, len(self.scaling)).T
        return replace(self.model, coefficients=_centred(self.model.coefficients + shift))


def fit_multinomial(
    x: np.ndarray,
    labels: np.ndarray,
    classes: int,
    *,
    weights: np.ndarray | None = None,
    ridge: float = RIDGE,
    start: Multinomial | None = None,
    tolerance: float = 1e-5,
) -> Multinomial:
    """`labels` run from 0 to classes − 1, in any order. `start` is an earlier fit on the same columns.

    The search ends when the next step would move the coefficients by under `tolerance` standard errors.
    """
    problem = _MultinomialProblem.of(x, weights, ridge)
    observed = np.array([np.bincount(labels, problem.weights * c, classes) for c in problem.design.T])
    at = np.zeros_like(observed)
    at[0] = np.log(np.maximum(observed[0], 1e-5))
    if start is not None:
        at = problem.scaled(x, start.coefficients)
    value, gradient = problem.loss(at, observed)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=30)
    converged, drift = False, np.inf
    for _ in range(MAX_STEPS):
        if drift > STALE or at.size <= FEW:
            inverse, drift = np.linalg.inv(problem.hessian(at, at.size <= FEW)), 0.0
            history.clear()
        step = _direction(gradient, inverse, history)
        gain = -np.vdot(step, gradient)
        converged = bool(gain < tolerance**2)
        if converged:
            break
        if gain > 1e-2:
            rise, fall = problem.reach(step)
            drift += max(rise.max(), fall.max())
            # Newton overshoots wildly for a class that holds most of a rare level; only that class waits.
            damped = step * np.minimum(1, (2 + np.log1p(rise)) / np.maximum(rise, 1))
            if np.vdot(damped, gradient) < 0:
                step = damped
        for _ in range(40):
            trial, slope = problem.loss(at + step, observed)
            if trial <= value + 1e-4 * np.vdot(step, gradient) + 1e-13 * abs(value):
                break
            step /= 2
        if np.vdot(step, slope - gradient) > 0:
            history.append((step, slope - gradient))
        at, value, gradient = at + step, trial, slope
    return Multinomial(problem.scaling @ _centred(at), ridge, converged)


@dataclass(frozen=True)
class _MultinomialProblem:
    """The fit on standardised columns: design = (1, x) @ scaling."""

    design: np.ndarray
    scaling: np.ndarray
    weights: np.ndarray
    ridges: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray | None, ridge: float) -> Self:
        scaling, ridges = standardizer(x), np.array([INTERCEPT_RIDGE] + [ridge] * x.shape[1])
        return cls(
            with_intercept(x) @ scaling, scaling, np.ones(len(x)) if weights is None else weights, ridges
        )

    def scaled(self, x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        intercepts = coefficients[0] + x.mean(axis=0) @ coefficients[1:]
        return np.vstack([intercepts, coefficients[1:] * x.std(axis=0)[:, None]])

    def loss(self, at: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
        shrink = self.ridges[:, None] * _centred(at)
        value, gradient = np.vdot(shrink / 2 - observed, at), shrink - observed
        for rows in _slices(len(self.design), at.shape[1]):
            odds, totals, shift = _odds(self.design[rows], at)
            value += self.weights[rows] @ (np.log(totals) + shift)
            gradient += (self.design[rows].T * (self.weights[rows] / totals)) @ odds
        return float(value), gradient

    def reach(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each class, the most that a step raises any row's score, and the most that it lowers one."""
        rise = fall = np.zeros(step.shape[1])
        for rows in _slices(len(self.design), step.shape[1]):
            change = self.design[rows] @ step
            rise, fall = np.maximum(rise, change.max(axis=0)), np.maximum(fall, -change.min(axis=0))
        return rise, fall

    def hessian(self, at: np.ndarray, whole: bool) -> np.ndarray:
        """A stack: each class's block Σ p·xxᵀ, or the one whole matrix with unknowns ordered by class."""
        size, classes = at.shape
        first, second = np.triu_indices(size)
        packed = np.zeros((len(first), classes))
        shared = np.zeros((at.size, at.size) if whole else ())
        for rows in _slices(len(self.design), max(at.size if whole else classes, len(first))):
            design, weights = self.design[rows], self.weights[rows]
            odds, totals, _ = _odds(design, at)
            columns = np.ascontiguousarray(design.T)
            packed += ((columns * (weights / totals))[first] * columns[second]) @ odds
            if whole:
                scaled = design * (np.sqrt(weights) / totals)[:, None]
                outer = (odds[:, :, None] * scaled[:, None, :]).reshape(len(design), -1)
                shared += outer.T @ outer
        blocks = np.empty((classes, size, size))
        blocks[:, first, second] = blocks[:, second, first] = packed.T
        blocks += np.diag(self.ridges)
        if not whole:
            return blocks
        each = np.arange(classes)
        shared.reshape(classes, size, classes, size)[each, :, each, :] -= blocks
        return -shared[None]


def _direction(
    gradient: np.ndarray, inverse: np.ndarray, history: deque[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The two-loop recursion of L-BFGS, around a stack of inverse Hessian blocks."""
    step, shares = -gradient, []
    for moved, changed in reversed(history):
        shares.append(np.vdot(moved, step) / np.vdot(moved, changed))
        step = step - shares[-1] * changed
    step = (inverse @ step.T.reshape(len(inverse), -1, 1)).reshape(step.shape[::-1]).T
    for (moved, changed), share in zip(history, reversed(shares), strict=True):
        step = step + (share - np.vdot(changed, step) / np.vdot(moved, changed)) * moved
    return step


def _odds(design: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """exp(score − shift), its row totals, and the shift that keeps it finite."""
    odds = design @ coefficients
    shift = odds.max(axis=1)
    odds -= shift[:, None]
    np.exp(odds, out=odds)
    return odds, odds @ np.ones(odds.shape[1]), shift


def _centred(coefficients: np.ndarray) -> np.ndarray:
    return coefficients - coefficients.mean(axis=1, keepdims=True)


def _slices(rows: int, width: int) -> list[slice]:
    size = max(BLOCK // width, 256)
    return [slice(first, first + size) for first in range(0, rows, size)]
