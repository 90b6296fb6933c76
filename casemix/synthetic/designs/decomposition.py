"""The decomposition paper's designs, and what happens at hundreds of providers."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casemix.api.decomposition import decompose
from casemix.methods.decomposition.components import MODIFICATION, NAMES, PROVIDER, patient_terms, totals
from casemix.methods.decomposition.decomposition_options import TREES
from casemix.methods.decomposition.regressions import CellModel
from casemix.methods.decomposition.sample import Assignment
from casemix.methods.numerics.design import with_intercept
from casemix.methods.numerics.multinomial import Multinomial
from casemix.synthetic.designs.plan import Plan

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


def identical(outcome: str, rng: np.random.Generator, providers: int = 200, size: int = 50) -> pd.DataFrame:
    """All are treated as at the paper's first provider."""
    return (
        truth(outcome, 1).patients(providers * size, rng).assign(provider=np.arange(providers).repeat(size))
    )


def varied(outcome: str, rng: np.random.Generator, providers: int, effect_sd: float) -> Truth:
    """Providers differ in size, case mix and groups; in their results by `effect_sd`, and again by group."""
    one = truth(outcome, 1)
    preferences = rng.normal(size=(5, providers)) * np.array([0.3, 0.2, 0.2, 0.4, 0.4])[:, None]
    effects = effect_sd * (rng.normal(size=providers) + rng.normal(size=(3, providers)))
    return Truth(
        replace(one.assignment, provider=replace(one.assignment.provider, coefficients=preferences)),
        replace(one.outcome, levels=one.outcome.levels + effects),
    )


Cell = dict[str, Any]

FACTORS: dict[str, list[Any]] = {
    "table": ["truth", "convergence", "bias", "identical", "coverage"],
    "outcome": ["binary", "continuous"],
    "providers": [5, 10],
    "n": [500, 1000, 2500, 5000],
    "model": ["mixed", "fixed", *TREES],
    "setting": ["paper", "many", "alike"],
}
TITLES = {
    "truth": "True components, by quadrature",
    "convergence": "Root mean squared error of each share, in percentage points",
    "bias": "Bias at n = 500, in % of the true component, with its Monte Carlo error",
    "identical": "% of variance put on provider effect plus modification: 200 identical providers of 50",
    "coverage": "Coverage of 95% intervals from 100 posterior draws",
}
VARIED = {
    "truth": ["outcome", "providers"],
    "convergence": ["outcome", "providers", "model", "n"],
    "bias": ["outcome", "providers", "model"],
    "identical": ["outcome", "model"],
    "coverage": ["setting", "outcome", "model"],
}
SMALL_SAMPLE = 500


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    """Trees are slow, so they run only when named, and only in the table of convergence."""
    chosen = plan.select(**FACTORS)
    cells = {
        table: [
            cell
            for values in itertools.product(*(chosen[name] for name in VARIED[table]))
            if (cell := dict(zip(VARIED[table], values, strict=True))).get("model") not in TREES
            or (table == "convergence" and "model" in plan.only)
        ]
        for table in chosen["table"]
    }
    plan.progress.expect(sum(len(each) for table, each in cells.items() if table != "truth"))
    makers = {
        "truth": _truth,
        "convergence": _convergence,
        "bias": _bias,
        "identical": _null,
        "coverage": _coverage,
    }
    for table, each in cells.items():
        if each:
            yield (
                TITLES[table],
                pd.DataFrame([cell | row for cell in each for row in makers[table](plan, cell)]),
            )


def _named(values: np.ndarray) -> Cell:
    return dict(zip(NAMES, values, strict=True))


def _truth(plan: Plan, cell: Cell) -> Iterator[Cell]:
    yield _named(truth(cell["outcome"], cell["providers"]).components)


def _convergence(plan: Plan, cell: Cell) -> Iterator[Cell]:
    errors = np.array(plan.repeat(_share_errors, cell, 100))
    yield _named(100 * np.sqrt((errors**2).mean(axis=0)))


def _share_errors(cell: Cell, rng: np.random.Generator) -> np.ndarray:
    true = truth(cell["outcome"], cell["providers"])
    found = decompose(true.patients(cell["n"], rng), **COLUMNS, model=cell["model"]).components
    return found["share"].to_numpy() - true.components / true.components.sum()


def _bias(plan: Plan, cell: Cell) -> Iterator[Cell]:
    estimates, luck = map(np.array, zip(*plan.repeat(_both_estimates, cell, 400), strict=True))
    true = truth(cell["outcome"], cell["providers"]).components
    for component in (PROVIDER, MODIFICATION):
        bias, error = _controlled_mean(100 * (estimates[:, component] / true[component] - 1), luck)
        yield {
            "component": NAMES[component],
            **{
                "plug_in": bias[0],
                "plug_in_error": error[0],
                "corrected": bias[1],
                "corrected_error": error[1],
            },
            "ratio": abs(bias[1] / bias[0]),
        }


def _both_estimates(cell: Cell, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    true = truth(cell["outcome"], cell["providers"])
    data = true.patients(SMALL_SAMPLE, rng)
    found = decompose(data, **COLUMNS, model=cell["model"], correction="full").components
    return found[["plug_in", "variance"]].to_numpy(), true.luck(data)


def _controlled_mean(values: np.ndarray, luck: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Column means and their errors, with `luck` as control variates if there are replicates enough.

    The bias is a small part of an estimate's spread, and a plain mean would need ten times as many.
    """
    design = with_intercept(luck if len(luck) > 2 * luck.shape[1] else luck[:, :0])
    solver = np.linalg.pinv(design)
    squares = ((values - design @ (solver @ values)) ** 2).sum(axis=0)
    return solver[0] @ values, np.sqrt(squares / (len(design) - design.shape[1]) * (solver[0] @ solver[0]))


def _null(plan: Plan, cell: Cell) -> Iterator[Cell]:
    default, plug_in = np.transpose(plan.repeat(_spurious, cell, 100))
    yield {
        "mean": default.mean(),
        "largest": default.max(),
        "under_0.5": (default < 0.5).mean(),
        "plug_in_mean": plug_in.mean(),
    }


def _spurious(cell: Cell, rng: np.random.Generator) -> np.ndarray:
    found = decompose(identical(cell["outcome"], rng), **COLUMNS, model=cell["model"]).components
    both = found[["variance", "plug_in"]].to_numpy()
    return 100 * both[[PROVIDER, MODIFICATION]].sum(axis=0) / both.sum(axis=0)


def _coverage(plan: Plan, cell: Cell) -> Iterator[Cell]:
    yield _named(np.mean(plan.repeat(_covered, cell, 100), axis=0))


def _covered(cell: Cell, rng: np.random.Generator) -> np.ndarray:
    """The paper's 10 providers with 1,000 patients; or 60 with 3,000, that differ or are alike."""
    if cell["setting"] == "paper":
        true, n = truth(cell["outcome"], 10), 1000
    else:
        true, n = varied(cell["outcome"], rng, 60, 0.4 if cell["setting"] == "many" else 0.0), 3000
    seed = int(rng.integers(2**32))
    found = decompose(true.patients(n, rng), **COLUMNS, model=cell["model"], draws=100, seed=seed).components
    # Quadrature gives a true zero only to rounding.
    return (
        (found["lower"] - 1e-12 <= true.components) & (true.components <= found["upper"] + 1e-12)
    ).to_numpy()
