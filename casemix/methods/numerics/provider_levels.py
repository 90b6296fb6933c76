"""What log-linear models with a level for each provider share: their columns and their Newton steps."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.core import Groups
from casemix.methods.numerics.design import split_directions

# Keeps the Newton system definite when a kind of patient has no events, and moves no finite estimate.
RIDGE = 1e-9


@dataclass(frozen=True)
class Within:
    """Uncorrelated columns that span the variation of x within the providers that have events.

    back     (x's columns, rank) slopes on x = back @ slopes on `columns`
    unknown  (x's columns, directions) what none of those providers varies in
    """

    columns: np.ndarray
    back: np.ndarray
    unknown: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, groups: Groups, events: np.ndarray) -> Self:
        within = groups.centred(x) * groups.spread(groups.sums(events) > 0)[:, None]
        root, unknown = split_directions(within.T @ within, len(x))
        back = root * np.sqrt(len(x))
        return cls(within @ back, back, unknown)


@dataclass(frozen=True)
class Absorbed:
    """The information matrix of levels and slopes. The levels' block is diagonal, so it is never formed."""

    information: np.ndarray
    centres: np.ndarray
    reduced: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, curvature: np.ndarray, groups: Groups) -> Self:
        information, weighted = groups.sums(curvature) + RIDGE, curvature[:, None] * columns
        centres = groups.sums(weighted) / information[:, None]
        reduced = weighted.T @ columns - (centres.T * information) @ centres
        return cls(information, centres, reduced + RIDGE * np.eye(len(reduced)))

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Vectors hold the levels, then the slopes."""
        levels, slopes = np.split(gradient, [len(self.information)])
        step = np.linalg.solve(self.reduced, slopes - levels @ self.centres)
        return np.concatenate([levels / self.information - self.centres @ step, step])


def relative_risks(score: np.ndarray) -> np.ndarray:
    """Finite even after a wild step, so that the step can be halved."""
    return np.exp(np.minimum(score, 200))
