"""The data of Li, Keating, Landrum and Zubizarreta's section 5.1.

Three misprints are corrected: Σ₃ ends in 1, Σ₄'s last row is (−1, −0.5, 0.5, 1), and η has four zeros.
"""

from dataclasses import dataclass

import numpy as np

PATIENTS = 10_000
# The coefficient of the first covariate's square.
SETTINGS = {"linear": 0.0, "low": 0.25, "moderate": 0.5, "high": 1.0}
TARGETS = ("system", "center", "edge")
# The first covariates, which every practice's patients vary in. The other twenty are left to the model.
WEIGHTED = 10

SIGMA_3 = np.array([[2, 1, -1], [1, 1, -0.5], [-1, -0.5, 1]])
SIGMA_4 = np.array([[2, 1, -1, -1], [1, 1, -0.5, -0.5], [-1, -0.5, 2, 0.5], [-1, -0.5, 0.5, 1]])
SELECTION = np.array([1, 1, 1, -1, 1, 1, 0, 0, 0, 0, *[1, -1] * 10])


@dataclass(frozen=True)
class Sample:
    """x is (patients, 30), in order of `practice`, which counts from 1. All settings share the noise."""

    practices: int
    practice: np.ndarray
    x: np.ndarray
    noise: np.ndarray

    def outcome(self, setting: str) -> np.ndarray:
        return (_features(self.x) * self._coefficients(setting)[self.practice - 1]).sum(axis=1) + self.noise

    def truth(self, setting: str, rows: np.ndarray) -> np.ndarray:
        """Each practice's expected outcome on these patients."""
        return self._coefficients(setting) @ _features(self.x[rows]).mean(axis=0)

    def rows(self, target: str) -> np.ndarray:
        if target == "system":
            return np.ones(len(self.x), bool)
        return self.practice == {"center": self.practices // 2, "edge": 1}[target]

    def _coefficients(self, setting: str) -> np.ndarray:
        p = np.arange(1, self.practices + 1)
        slope, sign = 1 + 2 * p / self.practices, (-1.0) ** p
        return np.column_stack([0.1 * p, slope, slope * SETTINGS[setting], sign + 2, sign, np.ones(len(p))])


def sample(rng: np.random.Generator, practices: int, patients: int = PATIENTS) -> Sample:
    x = np.column_stack(
        [
            rng.multivariate_normal(np.zeros(3), SIGMA_3, patients, method="cholesky"),
            rng.uniform(-3, 3, patients),
            rng.chisquare(1, patients),
            rng.integers(2, size=patients),
            rng.multivariate_normal(np.zeros(4), SIGMA_4, patients, method="cholesky"),
            rng.integers(2, size=(patients, 20)),
        ]
    )
    odds = np.exp(np.outer(x @ SELECTION, 1 - np.arange(1, practices + 1) / practices)).cumsum(axis=1)
    practice = 1 + (odds < rng.random((patients, 1)) * odds[:, -1:]).sum(axis=1)
    order = np.argsort(practice, kind="stable")
    return Sample(practices, practice[order], x[order], rng.normal(size=patients))


def _features(x: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [
            np.ones(len(x)),
            x[:, 0],
            x[:, 0] ** 2 - 2,
            x[:, 1] + x[:, 2],
            -x[:, 3] + x[:, 4] - 1 + x[:, 5] - 0.5,
            (x[:, 10:20].sum(axis=1) - x[:, 20:].sum(axis=1)) / 2,
        ]
    )
