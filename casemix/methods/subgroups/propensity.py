"""A propensity model: its design, its fit by Newton's method, and the result.

Patients who belong to the same groups form a cell. Every product with the design is a sum over cells, so
time and memory grow with patients × columns, whatever the number of groups.

The balancing losses are equation (1) of Li, Kuo and Li (2023) and its counterpart for the ATT, negated.
Their gradient is the imbalance, so a minimum is exact balance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np
import pandas as pd
from scipy.linalg import lapack
from scipy.special import expit

from casemix.methods.subgroups.sample import ArmPatients

# A column counts as a combination of others when they leave less than this share of its sum of squares.
DEPENDENT = 1e-11
CELLS_AT_ONCE = 64


@dataclass(frozen=True)
class SubgroupDesign:
    """cells     for each cell, (its patients, width); the first column is ones
    patterns  (cells, groups) which groups each cell is in
    terms     the columns in use, each as group × width + column
    """

    cells: tuple[np.ndarray, ...]
    patterns: np.ndarray
    terms: np.ndarray

    @property
    def width(self) -> int:
        return self.cells[0].shape[1]

    def only(self, terms: np.ndarray) -> "SubgroupDesign":
        return replace(self, terms=terms)

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        ends = accumulate(map(len, self.cells), initial=0)
        return [values[start:stop] for start, stop in pairwise(ends)]

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        """X @ coefficients."""
        groups, more = self.patterns.shape[1], coefficients.shape[1:]
        full = np.zeros((groups * self.width, *more))
        full[self.terms] = coefficients
        own = (self.patterns @ full.reshape(groups, -1)).reshape(-1, self.width, *more)
        return np.concatenate([cell @ each for cell, each in zip(self.cells, own, strict=True)])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """X.T @ values."""
        own = [(cell.T @ part).ravel() for cell, part in zip(self.cells, self._split(values), strict=True)]
        return (self.patterns.T @ np.array(own)).reshape(-1, *values.shape[1:])[self.terms]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X.T @ diag(weights) @ X."""
        full = self._whole_gram(self._split(np.sqrt(weights)[:, None]))
        return full.take(self.terms, axis=0).take(self.terms, axis=1)

    def _whole_gram(self, roots: list[np.ndarray]) -> np.ndarray:
        groups = self.patterns.shape[1]
        if groups == 1:
            z = self.cells[0] * roots[0]
            return z.T @ z
        blocks = np.zeros((groups**2, self.width**2))
        for first in range(0, len(self.cells), CELLS_AT_ONCE):
            some = slice(first, first + CELLS_AT_ONCE)
            scaled = (cell * root for cell, root in zip(self.cells[some], roots[some], strict=True))
            pairs = self.patterns[some, :, None] * self.patterns[some, None, :]
            blocks += pairs.reshape(len(pairs), -1).T @ np.array([(z.T @ z).ravel() for z in scaled])
        full = blocks.reshape(groups, groups, self.width, self.width).transpose(0, 2, 1, 3)
        return full.reshape(groups * self.width, -1)

    def quadratic(self, matrix: np.ndarray) -> np.ndarray:
        """The diagonal of X @ matrix @ X.T."""
        groups = self.patterns.shape[1]
        full = np.zeros((groups * self.width,) * 2)
        full[np.ix_(self.terms, self.terms)] = matrix
        blocks = full.reshape(groups, self.width, groups, self.width).transpose(0, 2, 1, 3)
        return np.concatenate(
            [
                np.einsum("ij,ij->i", cell @ blocks[np.ix_(within, within)].sum(axis=(0, 1)), cell)
                for cell, within in zip(self.cells, self.patterns > 0, strict=True)
            ]
        )


def cells_of(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each patient's cell, and the (cells, groups) memberships."""
    packed = np.ascontiguousarray(np.packbits(members, axis=1))
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    return cell, members[first]


def interacted(x: np.ndarray, members: np.ndarray) -> tuple[SubgroupDesign, np.ndarray]:
    """An intercept and every column in every group, and the order in which the design holds the rows."""
    cell, patterns = cells_of(members)
    order = np.argsort(cell, kind="stable")
    z = np.ones((len(x), 1 + x.shape[1]))
    z[:, 1:] = x[order]
    cells = np.split(z, np.cumsum(np.bincount(cell))[:-1])
    return SubgroupDesign(
        tuple(cells), patterns.astype(float), np.arange(members.shape[1] * z.shape[1])
    ), order


def independent(gram: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Those of `order` that are no combination of the ones before them."""
    gram = gram.take(order, axis=0).take(order, axis=1)
    factor = np.zeros_like(gram)
    kept: list[int] = []
    for k in range(len(order)):
        rank = len(kept)
        left = gram[k, k:] - factor[:rank, k] @ factor[:rank, k:]
        if left[0] > DEPENDENT * gram[k, k]:
            factor[rank, k:] = left / np.sqrt(left[0])
            kept.append(k)
    return order[kept]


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
class PropensityFit:
    """`penalty` and `coefficients` have an entry for each of the design's terms; `margin` one a patient."""

    design: SubgroupDesign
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
    design: SubgroupDesign, curvature: np.ndarray, penalty: np.ndarray, right: np.ndarray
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


def minimize(
    design: SubgroupDesign, loss: Loss, unit: np.ndarray, penalty: np.ndarray | None = None
) -> PropensityFit:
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
            return PropensityFit(design, loss, penalty, coefficients, margin, "unbounded")
    # The last step of a run that hit the limit has not been checked.
    descent = design.totals(loss.derivatives(margin)[0]) - penalty * coefficients
    reached = np.abs(descent / unit).max() < ACCEPTED
    return PropensityFit(design, loss, penalty, coefficients, margin, "converged" if reached else "stalled")


@dataclass(frozen=True)
class FittedPart:
    """Patients who are weighted together. `groups` index the sample's, and all hold both arms here."""

    rows: np.ndarray
    groups: np.ndarray


def parts(sample: ArmPatients) -> list[FittedPart]:
    """Overlapping subgroups are one problem. Disjoint ones are one each, and the remaining patients another.

    Balance in each part implies balance overall, and trouble in one part cannot reach the others.
    """
    subgroups = sample.subgroups
    if not sample.disjoint:
        return [FittedPart(np.arange(len(sample.x)), np.append(subgroups, sample.overall))]
    found = [FittedPart(np.flatnonzero(sample.members[:, group]), np.array([group])) for group in subgroups]
    rest = np.flatnonzero(~sample.members[:, subgroups].any(axis=1))
    # For the ATT the rest may be all controls, who then weigh nothing.
    if sample.treated[rest].any():
        found.append(FittedPart(rest, np.array([sample.overall])))
    return found


@dataclass(frozen=True)
class BalanceProblem:
    """rows     (patients,) of the sample, in the design's order
    members  (patients, groups) in that order too
    counted  (terms,) the patients whom the estimand averages over in the term's group
    """

    rows: np.ndarray
    members: np.ndarray
    design: SubgroupDesign
    loss: Loss
    counted: np.ndarray

    @classmethod
    def of(
        cls, sample: ArmPatients, part: FittedPart, x: np.ndarray, likelihood: bool = False
    ) -> "BalanceProblem":
        """`x` holds the part's rows."""
        members = sample.members[np.ix_(part.rows, part.groups)]
        design, order = interacted(x, members)
        rows, members = part.rows[order], members[order]
        loss = Loss.of(sample.treated[rows], sample.estimand, likelihood)
        return cls(rows, members, design, loss, np.repeat(loss.floor @ members, design.width))


@dataclass(frozen=True)
class PropensityModel:
    """A fitted problem. `used` marks those of its `rows` that take their weight from it."""

    rows: np.ndarray
    solution: PropensityFit
    used: np.ndarray | bool = True


@dataclass(frozen=True)
class FittedWeights:
    """What a method returns.

    exact    the groups in which it aims at exact balance
    reasons  why a (group, column) was relaxed, where the solver found that out
    failure  why the method gives no weights at all
    hardest  after a failure, the subgroup that is most likely to have caused it
    """

    models: list[PropensityModel]
    exact: tuple[int, ...] = ()
    reasons: Mapping[tuple[int, int], str] = field(default_factory=dict)
    failure: str = ""
    bandwidths: pd.DataFrame | None = None
    hardest: int | None = None

    def weights(self, patients: int) -> np.ndarray:
        """NaN wherever a model did not converge."""
        values = np.full(patients, np.nan if self.failure else 0.0)
        for model in self.models:
            found = model.solution.weights if model.solution.converged else np.nan
            values[model.rows] = np.where(model.used, found, values[model.rows])
        return values
