"""The decomposition paper's designs, and what happens at hundreds of small providers."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from casemix.api.decomposition import decompose
from casemix.methods.decomposition.components import MODIFICATION, NAMES, PROVIDER
from casemix.methods.decomposition.decomposition_options import TREES
from casemix.methods.numerics.design import with_intercept
from casemix.synthetic.designs.decomposition.many import identical, varied
from casemix.synthetic.designs.decomposition.paper import COLUMNS, truth
from casemix.synthetic.designs.plan import Plan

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
