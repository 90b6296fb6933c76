"""The true models of Yu, Liu, Han and Saarela: their Appendices F, G and I."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.decomposition.assignment import Assignment
from casemix.methods.decomposition.cells import CellModel
from casemix.methods.decomposition.components import NAMES, patient_terms, totals
from casemix.methods.numerics.design import with_intercept
from casemix.methods.numerics.multinomial import Multinomial

# A row a class: the intercept, x1, x2 and, for providers, groups 2 and 3.
GROUPS = [[0, 0, 0], [0.2, 0.1, 0.2], [0.2, 0.2, 0.3]]
REPEATED = [
    [0.1, 0.1, 0.2, 1, 0.1],
    [-0.2, 0.5, 0.5, 0.2, 0.5],
    [0.1, 0.1, 0.2, 0.3, 1.2],
    [0.1, 0.5, 0.5, -0.4, 0.7],
]
PROVIDERS = [[0, 0, 0, 0, 0], *REPEATED, *REPEATED, [0.2, 0.3, 0.3, 0.6, 0.6]]

# The outcome. The design with 5 providers has the first five of these.
INTERCEPT, SLOPES, GROUP_EFFECTS = -0.5, [1.4, -1.4], [0, -0.5, 1]
PROVIDER_EFFECTS = [0, 1.5, 0.5, 1.6, 0, 1.3, 0, 1.4, 0, 1.2]
INTERACTIONS = [
    [0] * 10,
    [0, 1, 1.2, -0.2, -0.5, 1.2, 1.3, -0.5, -0.2, -0.2],
    [0, -1.4, 1.5, -1.6, -0.3, -1.4, 1.3, -1.5, 1.6, -0.4],
]

COLUMNS: dict[str, Any] = {"provider": "provider", "group": "group", "outcome": "y", "numeric": ["x1", "x2"]}


@dataclass(frozen=True)
class Truth:
    assignment: Assignment
    outcome: CellModel

    @cached_property
    def components(self) -> np.ndarray:
        """By Gauss–Hermite quadrature over x2, at each value of x1."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(80)
        x = np.column_stack([np.repeat([0, 1], len(nodes)), np.tile(nodes, 2)])
        return self.at(x, np.tile(weights, 2))

    def at(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return totals(patient_terms(self.outcome.means, self.assignment, x), self.outcome.residual, weights)

    def patients(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        x, everyone = np.column_stack([rng.integers(2, size=n), rng.normal(size=n)]), np.arange(n)
        groups, providers = self.assignment(x)
        group = rng.multinomial(1, groups).argmax(axis=1)
        provider = rng.multinomial(1, providers[everyone, group]).argmax(axis=1)
        mean = self.outcome.means(x)[everyone, group, provider]
        y = rng.binomial(1, mean) if self.outcome.residual is None else rng.normal(mean)
        return pd.DataFrame({"provider": provider, "group": group, "y": y, "x1": x[:, 0], "x2": x[:, 1]})

    def luck(self, data: pd.DataFrame) -> np.ndarray:
        """Statistics of mean zero that explain most of an estimate's error.

        They are the three models' scores at the truth, and the error that the sampled case mix alone makes.
        """
        x, everyone = data[["x1", "x2"]].to_numpy(), np.arange(len(data))
        group, provider = data["group"].to_numpy(), data["provider"].to_numpy()
        groups, providers = self.assignment(x)
        in_group, at_provider = np.eye(groups.shape[1])[group], np.eye(providers.shape[2])[provider]
        residual = data["y"].to_numpy() - self.outcome.means(x)[everyone, group, provider]
        expected = self.components.copy()
        # A variance about the sample's own mean falls short by one part in n.
        expected[NAMES.index("case_mix")] *= 1 - 1 / len(data)
        scores = [
            with_intercept(x).T @ (in_group - groups)[:, 1:],
            np.column_stack([x, in_group]).T @ (at_provider - providers[everyone, group])[:, 1:],
            in_group.T @ (at_provider * residual[:, None]),
            residual @ x,
            (self.at(x) - expected)[[NAMES.index("provider"), NAMES.index("case_mix")]],
        ]
        return np.concatenate([each.ravel() for each in scores])


def truth(outcome: str, providers: int) -> Truth:
    """The continuous outcome has unit noise."""
    group, provider = (
        Multinomial(np.array(rows, float).T, 0.0, True) for rows in (GROUPS, PROVIDERS[:providers])
    )
    levels = INTERCEPT + np.array(GROUP_EFFECTS)[:, None] + PROVIDER_EFFECTS + np.array(INTERACTIONS)
    model = CellModel(levels[:, :providers], np.array(SLOPES), None if outcome == "binary" else 1.0)
    return Truth(Assignment(group, provider), model)
