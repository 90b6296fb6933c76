"""`adaptive` against `layered`, on outcomes that neither a linear nor a quadratic model fits."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.core import targets
from casemix.methods.core.cohort import assemble
from casemix.methods.core.outcome import code_outcome
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.synthetic.designs.adaptive.shapes import CATEGORICAL, NUMERIC, SHAPES, Providers, providers
from casemix.synthetic.designs.plan import Plan

REPLICATES = 60
PATIENT = {"x1": 1.0, "x2": -0.3, "x3": 0.6, "x4": 0.0, "skewed": 1.2, "sex": "f", "stage": "c"}


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells, tables = plan.cells(shape=list(SHAPES), providers=[80, 15]), []
    plan.progress.expect(len(cells))
    for cell in cells:
        found = summarize(plan.repeat(_once, cell, REPLICATES))
        tables.append(pd.DataFrame(cell, index=found.index).join(found))
    title = f"RMSE, and coverage of 95% intervals, over {plan.replicates or REPLICATES} synthetic data sets"
    yield title, pd.concat(tables, ignore_index=True)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    return compare(providers(rng, SHAPES[cell["shape"]], cell["providers"]))


def compare(made: Providers) -> pd.DataFrame:
    """A row a target: each method's mean squared error and coverage on one data set."""
    cohort = assemble(made.data, made.data["provider"], NUMERIC, CATEGORICAL)
    data = made.data.iloc[cohort.positions]
    outcome, older = code_outcome(data["y"]), data["x1"].to_numpy() > 0.7
    rows = {}
    for target, patients in [
        (targets.of_system(cohort), data),
        (targets.of_rows("subgroup", cohort, older), data[older]),
        (targets.of_values("patient", cohort, PATIENT), pd.DataFrame([PATIENT])),
    ]:
        truth, row = made.truth(patients), {}
        for name in ("layered", "adaptive"):
            fit = Analysis(cohort, outcome, target, Options(method=name)).fit
            row[name] = np.mean((fit.estimate - truth) ** 2)
            row[f"{name}_covers"] = np.mean((fit.lower <= truth) & (truth <= fit.upper))
        rows[target.name] = {**row, "variance": np.mean(fit.se**2)}
    return pd.DataFrame.from_dict(rows, orient="index")


def summarize(replicates: list[pd.DataFrame]) -> pd.DataFrame:
    """For adaptive, `error` is the Monte Carlo error of coverage and `se_ratio` standard error over RMSE."""
    by_target = pd.concat(replicates).groupby(level=0, sort=False)
    means = by_target.mean()
    table = pd.DataFrame(
        {
            "layered": np.sqrt(means["layered"]),
            "adaptive": np.sqrt(means["adaptive"]),
            "ratio": np.sqrt(means["adaptive"] / means["layered"]),
            "layered_covers": means["layered_covers"],
            "adaptive_covers": means["adaptive_covers"],
            "error": by_target["adaptive_covers"].sem(),
            "se_ratio": np.sqrt(means["variance"] / means["adaptive"]),
        }
    )
    return table.rename_axis("target").reset_index()
