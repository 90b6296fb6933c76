"""The patients of a decomposition, and the models of their group and their provider.

Random numbers are dealt out by position. So that no name of a provider, group or level can change a result,
all three are ordered by what they hold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casemix.methods.core import Family, Groups
from casemix.methods.numerics.design import orthonormal
from casemix.methods.numerics.multinomial import Multinomial, MultinomialPosterior, fit_multinomial


@dataclass(frozen=True)
class DecomposedPatients:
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

    def take(self, rows: np.ndarray) -> "DecomposedPatients":
        """These rows, given in order. Providers and groups that have none are dropped."""
        provider, group = (
            np.unique(codes[rows], return_inverse=True)[1] for codes in (self.provider, self.group)
        )
        return DecomposedPatients(self.x[rows], self.y[rows], provider, group, self.family)


def arrange(
    x: np.ndarray, y: np.ndarray, provider: np.ndarray, group: np.ndarray, family: Family
) -> DecomposedPatients:
    x = x[:, _order((x * x * x).mean(axis=0), y @ x / len(y))]
    content = x @ np.sqrt(np.arange(2, x.shape[1] + 2))

    def renumbered(codes: np.ndarray) -> np.ndarray:
        sizes = np.bincount(codes)
        means = (np.bincount(codes, values) / sizes for values in (content, y))
        return np.argsort(_order(*means, -sizes))[codes]

    provider, group = renumbered(provider), renumbered(group)
    rows = _order(y, content, group, provider)
    return DecomposedPatients(x[rows], y[rows], provider[rows], group[rows], family)


def _order(*keys: np.ndarray) -> np.ndarray:
    """By the last key first. Rounding keeps equal values equal, whatever their units were."""
    return np.lexsort([key.round(9) for key in keys])


# Worth about one patient in each class: enough to keep an empty cell's coefficient finite.
RIDGE = 1.0
# In standard errors, over all coefficients together.
TOLERANCE = 0.05


@dataclass(frozen=True)
class Assignment:
    """`group` is fitted on the case mix, and `provider` on the case mix and then the groups' indicators."""

    group: Multinomial
    provider: Multinomial

    @property
    def cells(self) -> int:
        return self._preferences.size

    @property
    def converged(self) -> bool:
        return self.group.converged and self.provider.converged

    @cached_property
    def _preferences(self) -> np.ndarray:
        """(groups, providers) the factor by which each group's odds of a provider differ."""
        shifts = self.provider.coefficients[len(self.group.coefficients) :]
        shifts = np.vstack([np.zeros(shifts.shape[1]), shifts])
        return np.exp(np.maximum(shifts - shifts.max(axis=1, keepdims=True), -300))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One exponential a provider serves every group.
        odds = x @ self.provider.coefficients[1 : 1 + x.shape[1]]
        odds += self.provider.coefficients[0]
        odds -= odds.max(axis=1, keepdims=True)
        np.exp(odds, out=odds)
        chances = odds[:, None, :] * self._preferences
        chances *= (1 / (odds @ self._preferences.T))[:, :, None]
        return self.group.probabilities(x), chances


@dataclass(frozen=True)
class AssignmentPosterior:
    group: MultinomialPosterior
    provider: MultinomialPosterior

    @classmethod
    def of(cls, fitted: Assignment, sample: DecomposedPatients) -> "AssignmentPosterior":
        return cls(fitted.group.posterior(sample.x), fitted.provider.posterior(_with_groups(sample)))

    def draw(self, rng: np.random.Generator) -> Assignment:
        return Assignment(self.group.draw(rng), self.provider.draw(rng))


def fit_assignment(sample: DecomposedPatients) -> Assignment:
    providers, groups = sample.sizes.shape
    return Assignment(
        fit_multinomial(sample.x, sample.group, groups, ridge=RIDGE, tolerance=TOLERANCE),
        fit_multinomial(_with_groups(sample), sample.provider, providers, ridge=RIDGE, tolerance=TOLERANCE),
    )


def _with_groups(sample: DecomposedPatients) -> np.ndarray:
    return np.column_stack([sample.x, sample.indicators])
