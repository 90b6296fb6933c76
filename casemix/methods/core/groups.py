"""Patients grouped by provider: sums, means and slices over rows that are sorted by group."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from casemix.methods.core.products import weighted_sums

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
