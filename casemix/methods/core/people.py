"""Rows that belong to the same person, at one provider or at several."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.methods.core.groups import Groups
from casemix.methods.core.values import factorize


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
