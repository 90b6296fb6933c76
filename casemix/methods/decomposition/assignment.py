"""Which group a patient is in, and which provider they go to: equations (9) and (10) of the paper."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casemix.methods.decomposition.sample import Sample
from casemix.methods.numerics.multinomial import Multinomial, MultinomialPosterior, fit_multinomial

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
    def of(cls, fitted: Assignment, sample: Sample) -> "AssignmentPosterior":
        return cls(fitted.group.posterior(sample.x), fitted.provider.posterior(_with_groups(sample)))

    def draw(self, rng: np.random.Generator) -> Assignment:
        return Assignment(self.group.draw(rng), self.provider.draw(rng))


def fit_assignment(sample: Sample) -> Assignment:
    providers, groups = sample.sizes.shape
    return Assignment(
        fit_multinomial(sample.x, sample.group, groups, ridge=RIDGE, tolerance=TOLERANCE),
        fit_multinomial(_with_groups(sample), sample.provider, providers, ridge=RIDGE, tolerance=TOLERANCE),
    )


def _with_groups(sample: Sample) -> np.ndarray:
    return np.column_stack([sample.x, sample.indicators])
