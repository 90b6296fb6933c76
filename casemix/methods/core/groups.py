"""Rows grouped by provider, and by person: sums, means and slices, with no copy of the rows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from casemix.methods.core.values import factorize

# So many rows stay in the processor's cache.
ROWS_AT_ONCE = 1024


def weighted_gram(x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """Σ weight·xxᵀ over the rows of x."""
    factors, gram = np.broadcast_to(weights, len(x)), np.zeros((x.shape[1], x.shape[1]))
    for first in range(0, len(x), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        gram += x[rows].T @ (x[rows] * factors[rows, None])
    return gram


def weighted_sums(starts: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(groups, columns) Σ weight·x over each group's rows."""
    shape = (len(starts) - 1, len(x))
    return sparse.csr_array((weights, np.arange(len(x)), starts), shape) @ x


# Beyond this, `reduceat` is slow on columns, since it goes down each in turn.
MANY_ROWS = 5000


@dataclass(frozen=True)
class Groups:
    """Group j owns rows starts[j]:starts[j + 1], and none is empty. Values are (patients, ...) arrays."""

    starts: np.ndarray

    @staticmethod
    def of_sizes(sizes: np.ndarray) -> "Groups":
        return Groups(np.concatenate([[0], np.cumsum(sizes)]))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.starts.tolist())]

    @property
    def labels(self) -> np.ndarray:
        """(patients,) the number of each patient's group."""
        return self.spread(np.arange(len(self)))

    @property
    def equal_weights(self) -> np.ndarray:
        return self.spread(1 / self.sizes)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each group's value, on each of its patients."""
        return np.repeat(values, self.sizes, axis=0)

    def sums(self, values: np.ndarray) -> np.ndarray:
        if values.ndim == 2 and values.dtype == float and len(values) > MANY_ROWS:
            return weighted_sums(self.starts, np.ones(len(values)), values)
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def means(self, values: np.ndarray) -> np.ndarray:
        return (self.sums(values).T / self.sizes).T

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Each patient's value less the group's mean."""
        return values - self.spread(self.means(values))

    def ranges(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's least and greatest value."""
        if values.ndim == 2 and len(values) > MANY_ROWS:
            own = [values[rows] for rows in self.slices]
            return np.array([each.min(axis=0) for each in own]), np.array([each.max(axis=0) for each in own])
        low, high = (each.reduceat(values, self.starts[:-1], axis=0) for each in (np.minimum, np.maximum))
        return low, high

    def select(self, kept: np.ndarray) -> "Groups":
        """The groups in a mask. Their rows are those in `spread(kept)`."""
        return Groups.of_sizes(self.sizes[kept])


def person_numbers(ids: pd.Series) -> np.ndarray | None:
    """A number for each person, or None if nobody has two rows. A row with no id is a person of its own."""
    codes, labels = factorize(ids)
    unnamed = codes < 0
    if len(labels) + unnamed.sum() == len(codes):
        return None
    return np.where(unnamed, len(labels) + np.cumsum(unnamed) - 1, codes)


@dataclass(frozen=True)
class Blocks:
    """A block is one person's rows at one provider.

    of_row            (patients,) each row's block
    provider, person  (blocks,) numbered from 0
    """

    of_row: np.ndarray
    provider: np.ndarray
    person: np.ndarray

    @classmethod
    def of(cls, groups: Groups, patient: np.ndarray) -> "Blocks":
        person = np.unique(patient, return_inverse=True)[1]
        keys, of_row = np.unique(groups.labels * len(person) + person, return_inverse=True)
        return cls(of_row, *np.divmod(keys, len(person)))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """From (patients,) to (blocks,)."""
        return np.bincount(self.of_row, values)

    def by_provider(self, values: np.ndarray) -> np.ndarray:
        """From (blocks,) to (providers,)."""
        return np.bincount(self.provider, values)

    @property
    def people(self) -> np.ndarray:
        """(providers,) how many people each has seen."""
        return np.bincount(self.provider)


@dataclass(frozen=True)
class BlockShuffle:
    """Each of `tables` is (blocks, rows in a block): the rows of all blocks of one size."""

    tables: tuple[np.ndarray, ...]

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        rows = np.empty(sum(table.size for table in self.tables), int)
        for table in self.tables:
            rows[table] = table[rng.permutation(len(table))]
        return rows


def block_shuffle(groups: Groups, patient: np.ndarray, order: np.ndarray) -> BlockShuffle:
    """Gives the row that goes in each place, when blocks change places with others of the same size.

    `order` lists the rows by their content, so that the draws do not depend on the order of the input.
    """
    block = pd.factorize(Blocks.of(groups, patient).of_row[order])[0]
    rows, sizes = order[np.argsort(block, kind="stable")], np.bincount(block)
    of_size = np.repeat(sizes, sizes)
    return BlockShuffle(tuple(rows[of_size == size].reshape(-1, size) for size in np.unique(sizes)))
