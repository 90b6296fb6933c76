"""The patients of a decomposition, as arrays in an order that only their content decides.

Random numbers are dealt out by position. So that no name of a provider, group or level can change a result,
all three are ordered by what they hold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casemix.methods.core import Family, Groups
from casemix.methods.numerics.design import orthonormal


@dataclass(frozen=True)
class Sample:
    """Rows are sorted by provider and then group, and both are numbered from 0 without gaps.

    x (patients, columns) is standardised, and so is y if its variance is not known.
    """

    x: np.ndarray
    y: np.ndarray
    provider: np.ndarray
    group: np.ndarray
    family: Family

    @cached_property
    def sizes(self) -> np.ndarray:
        """(providers, groups) patients in each cell."""
        shape = self.provider[-1] + 1, self.group.max() + 1
        return np.bincount(self.provider * shape[1] + self.group, minlength=np.prod(shape)).reshape(shape)

    @property
    def providers(self) -> Groups:
        return Groups.of_sizes(self.sizes.sum(axis=1))

    @property
    def cells(self) -> Groups:
        """The cells that have patients."""
        return Groups.of_sizes(self.sizes[self.sizes > 0])

    @property
    def indicators(self) -> np.ndarray:
        """(patients, groups − 1), for every group but the first."""
        return np.eye(self.sizes.shape[1])[self.group, 1:]

    @cached_property
    def rank(self) -> int:
        """Of the case mix with an intercept."""
        return self._linear[0]

    @cached_property
    def _linear(self) -> tuple[int, np.ndarray]:
        columns = orthonormal(self.x).columns
        risk = columns @ (self.y @ columns) / len(columns)
        return columns.shape[1], np.argsort(risk.round(9), kind="stable")

    def profiles(self, predictions: int, least: int = 300) -> np.ndarray:
        """All of x, or if that takes over so many predictions, rows spaced evenly from low risk to high."""
        wanted = max(predictions // self.sizes.size, least)
        if wanted >= len(self.x):
            return self.x
        return self.x[self._linear[1][((np.arange(wanted) + 0.5) * len(self.x) / wanted).astype(int)]]

    def take(self, rows: np.ndarray) -> "Sample":
        """These rows, given in order. Providers and groups that have none are dropped."""
        provider, group = (
            np.unique(codes[rows], return_inverse=True)[1] for codes in (self.provider, self.group)
        )
        return Sample(self.x[rows], self.y[rows], provider, group, self.family)


def arrange(x: np.ndarray, y: np.ndarray, provider: np.ndarray, group: np.ndarray, family: Family) -> Sample:
    x = x[:, _order((x * x * x).mean(axis=0), y @ x / len(y))]
    content = x @ np.sqrt(np.arange(2, x.shape[1] + 2))

    def renumbered(codes: np.ndarray) -> np.ndarray:
        sizes = np.bincount(codes)
        means = (np.bincount(codes, values) / sizes for values in (content, y))
        return np.argsort(_order(*means, -sizes))[codes]

    provider, group = renumbered(provider), renumbered(group)
    rows = _order(y, content, group, provider)
    return Sample(x[rows], y[rows], provider[rows], group[rows], family)


def _order(*keys: np.ndarray) -> np.ndarray:
    """By the last key first. Rounding keeps equal values equal, whatever their units were."""
    return np.lexsort([key.round(9) for key in keys])
