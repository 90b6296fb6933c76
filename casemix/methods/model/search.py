"""Find the curves, thresholds and interactions that the residuals still show.

A term is wanted if all providers' residuals lean on it together, or each provider's leans its own way.
Thresholds are lenient, because a term that turns out idle is shrunk away.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.core import Groups
from casemix.methods.model.basis import TIED, Basis, Curve, Form, Product, Step, Term, evaluate
from casemix.methods.model.equations import Solution
from casemix.methods.numerics.design import split_directions, with_intercept

# Each is a z: for a curve, a step, and a term whose slope differs between providers.
CURVED, STEPPED, UNEVEN = 3.2, 3.8, 4.0
SMOOTHEST = 6
MOST_FACTORS = 64
MOST_TRIED, MOST_ADDED = 40, 12
# Patients on either side of a threshold.
FEWEST = 10


@dataclass(frozen=True)
class Residuals:
    """`score` is weight times residual, whose variance is the weight."""

    score: np.ndarray
    weights: np.ndarray
    groups: Groups

    @classmethod
    def of(cls, solution: Solution) -> Self:
        equations = solution.equations
        return cls(solution.residuals() * np.sqrt(equations.weights), equations.weights, equations.groups)

    def evidence(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each column, the z for a common slope and the z for slopes that differ."""
        pulls = columns * self.score[:, None]
        totals, squares = self.groups.sums(pulls), self.groups.sums(pulls**2)
        sums = (totals, squares, totals**2, squares**2)
        return _z_scores(self.weights @ columns**2, *(each.sum(axis=0) for each in sums))

    def pair_evidence(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for every product of two columns, without forming them."""
        squared, sums = columns**2, np.zeros((4, columns.shape[1], columns.shape[1]))
        pulls = columns * self.score[:, None]
        for rows in self.groups.slices:
            totals = pulls[rows].T @ columns[rows]
            squares = (pulls[rows] ** 2).T @ squared[rows]
            sums += (totals, squares, totals**2, squares**2)
        return _z_scores((squared.T * self.weights) @ squared, *sums)


def _z_scores(
    expected: np.ndarray, total: np.ndarray, squares: np.ndarray, between: np.ndarray, fourths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # The larger of the model's variance and the observed one, so that no single outlier makes a case.
    common = np.abs(total) / np.sqrt(np.maximum(expected, squares) + 1e-9)
    return common, (between - squares) / np.sqrt(2 * fourths + 1e-9)


def new_terms(
    basis: Basis, design: np.ndarray, solution: Solution, curves: dict[int, Curve | None]
) -> list[Term]:
    """`curves` has the spline of each numeric column, or None where it has too few values."""
    residuals = Residuals.of(solution)
    found: list[Term] = []
    # Each candidate has its strength as a multiple of its threshold, and the z that would confirm it.
    candidates: list[tuple[float, float, Term]] = _products(basis, design, solution, residuals)
    for column, curve in curves.items():
        own = basis.sources == column
        known = with_intercept(design[:, own])
        candidates += _common_step(design, column, known, residuals)
        if curve is None or (basis.forms[own] == Form.CURVE).any():
            continue
        common, uneven = residuals.evidence(curve(design)[:, :SMOOTHEST])
        varies = max(uneven.max(), uneven.sum() / np.sqrt(len(uneven))) > UNEVEN
        if varies or common.max() > CURVED or common @ common > 2 * CURVED**2:
            found.append(curve)
        if varies:
            candidates += _uneven_step(design, column, known, residuals)
    candidates.sort(key=lambda candidate: -candidate[0])
    return found + _confirmed(candidates[:MOST_TRIED], design, solution)


def _products(
    basis: Basis, design: np.ndarray, solution: Solution, residuals: Residuals
) -> list[tuple[float, float, Term]]:
    importance = np.abs(solution.common) / np.linalg.norm(solution.root, axis=1)
    importance[basis.forms != Form.SQUARE] += CURVED
    eligible = np.flatnonzero((basis.forms != Form.CURVE) & (importance >= CURVED))
    factors = eligible[np.argsort(-importance[eligible], kind="stable")[:MOST_FACTORS]]
    first, second = np.triu_indices(len(factors), 1)
    common, uneven = (
        z[first, second] for z in residuals.pair_evidence(np.ascontiguousarray(design[:, factors]))
    )
    # About one false find in thirty searches.
    needed = max(np.sqrt(2 * np.log(10 * len(first) + 1)), CURVED)
    strength = np.maximum(common / needed, uneven / (needed + 1))
    return [
        (
            strength[k],
            0.0 if uneven[k] > needed + 1 else needed,
            Product(factors[first[k]], factors[second[k]]),
        )
        for k in np.flatnonzero(strength > 0.75)
    ]


def _common_step(
    design: np.ndarray, column: int, known: np.ndarray, residuals: Residuals
) -> list[tuple[float, float, Term]]:
    """The best of all thresholds, beyond the `known` functions of this column."""
    order = np.argsort(design[:, column])
    values, weights, score = design[order, column], residuals.weights[order], residuals.score[order]
    known = _whitened(known, residuals.weights)[order]
    score = score - weights * (known @ (score @ known))
    cuts = np.flatnonzero(np.diff(values) > TIED)
    cuts = cuts[(cuts >= FEWEST - 1) & (cuts < len(values) - FEWEST)]
    if not len(cuts):
        return []
    explained = np.cumsum(known * weights[:, None], axis=0)[cuts]
    variance = np.cumsum(weights)[cuts] - np.einsum("ik,ik->i", explained, explained)
    z = np.abs(np.cumsum(score)[cuts]) / np.sqrt(np.maximum(variance, 1e-6 * weights.sum()))
    best = cuts[z.argmax()]
    step = Step(column, (values[best] + values[best + 1]) / 2)
    return [(z.max() / STEPPED, STEPPED, step)] if z.max() > STEPPED else []


def _uneven_step(
    design: np.ndarray, column: int, known: np.ndarray, residuals: Residuals
) -> list[tuple[float, float, Term]]:
    """The best of 39 thresholds at which providers' results jump by different amounts."""
    values = np.sort(design[:, column])
    cuts = np.flatnonzero(np.diff(values) > TIED)
    nearest = [np.abs(cuts + 1 - share * len(values)).argmin() for share in np.arange(1, 40) / 40]
    steps = [Step(column, (values[k] + values[k + 1]) / 2) for k in np.unique(cuts[nearest])]
    columns, known = evaluate(steps, design), _whitened(known, residuals.weights)
    uneven = residuals.evidence(columns - known @ ((known.T * residuals.weights) @ columns))[1]
    return [(uneven.max() / UNEVEN, 0.0, steps[uneven.argmax()])] if uneven.max() > UNEVEN else []


def _whitened(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A basis of the same span that is orthonormal under the weights."""
    return columns @ split_directions((columns.T * weights) @ columns, int(weights.sum()) + 1)[0]


def _confirmed(
    candidates: list[tuple[float, float, Term]], design: np.ndarray, solution: Solution
) -> list[Term]:
    """Those that still stand out, given the model and each stronger candidate that was taken."""
    if not candidates:
        return []
    equations, residuals = solution.equations, solution.residuals()
    groups, weights, within = equations.groups, equations.weights[:, None], equations.within[:, :-1]
    columns = evaluate([term for _, _, term in candidates], design)
    columns = columns - groups.spread(groups.sums(weights * columns) / equations.information[:, None])
    columns *= np.sqrt(weights)
    before = (columns**2).sum(axis=0) + 1e-6 * weights.sum()
    root = split_directions(equations.gram[:-1, :-1], int(weights.sum()) + 1)[0]
    columns -= within @ (root @ (root.T @ (within.T @ columns)))
    taken: list[Term] = []
    for k, (_, needed, term) in enumerate(candidates):
        column = columns[:, k].copy()
        size = column @ column
        variance = max(size, column**2 @ residuals**2)
        if size > 0.005 * before[k] and (column @ residuals) ** 2 >= needed**2 * variance:
            taken.append(term)
            if len(taken) == MOST_ADDED:
                break
            columns -= np.outer(column, column @ columns / size)
    return taken
