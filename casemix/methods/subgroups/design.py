"""The design [1, S, Z, S × Z] of Li, Kuo and Li (2023), section 2.2, without building it.

Patients who belong to the same groups form a cell. Every product with the design is a sum over cells, so
time and memory grow with patients × columns, whatever the number of groups.
"""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

# A column counts as a combination of others when they leave less than this share of its sum of squares.
DEPENDENT = 1e-11
CELLS_AT_ONCE = 64


@dataclass(frozen=True)
class Design:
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

    def only(self, terms: np.ndarray) -> "Design":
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


def interacted(x: np.ndarray, members: np.ndarray) -> tuple[Design, np.ndarray]:
    """An intercept and every column in every group, and the order in which the design holds the rows."""
    cell, patterns = cells_of(members)
    order = np.argsort(cell, kind="stable")
    z = np.ones((len(x), 1 + x.shape[1]))
    z[:, 1:] = x[order]
    cells = np.split(z, np.cumsum(np.bincount(cell))[:-1])
    return Design(tuple(cells), patterns.astype(float), np.arange(members.shape[1] * z.shape[1])), order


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
