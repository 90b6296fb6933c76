"""`adaptive` against `layered`, on synthetic outcomes that no linear or quadratic model fits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from casemix.methods.core import targets
from casemix.methods.core.cohort import assemble
from casemix.methods.core.outcome import code_outcome
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.synthetic.designs.plan import Plan

NUMERIC, CATEGORICAL = ["x1", "x2", "x3", "x4", "skewed"], ["sex", "stage"]
STAGES = np.array(["a", "b", "c", "d"])

Terms = list[tuple[np.ndarray | pd.Series, float, float]]


def _additive(data: pd.DataFrame) -> Terms:
    stage = np.searchsorted(STAGES, data["stage"])
    return [(0.4 * data.x1 - 0.3 * data.x2 + 0.2 * data.x3 + 0.3 * (data.sex == "f") + 0.3 * stage, 1, 0)]


def _thresholds(data: pd.DataFrame) -> Terms:
    return [(data.x1 > 0.5, 2, 0.6), (data.x2 < -0.8, 1.5, 0), (data.x3 > 0, 0, 0.5), (data.skewed > 2, 1, 0)]


def _interactions(data: pd.DataFrame) -> Terms:
    return [
        (data.x1 * data.x2, 1, 0.3),
        (data.x3 * (data.sex == "f"), 1, 0),
        (data.x1 * data.x3 * data.x4, 0.4, 0),
        (data.x2 * data.x4, 0, 0.3),
    ]


def _waves(data: pd.DataFrame) -> Terms:
    return [(np.sin(2 * data.x1), 1.5, 0.4), (np.abs(data.x2), 1, 0), (np.log(data.skewed), 0.8, 0.2)]


def _risks(data: pd.DataFrame) -> Terms:
    return [(data.x1 > 0.5, 1, 0.4), (data.x2 * data.x3, 0.5, 0), (data.x4, 0.3, 0.25)]


def _none(data: pd.DataFrame) -> Terms:
    return []


@dataclass(frozen=True)
class TrueShape:
    """Each term comes with its mean slope and the standard deviation of providers' slopes."""

    terms: Callable[[pd.DataFrame], Terms]
    outcome: str
    intercept: float = 0.0


SHAPES = {
    "thresholds": TrueShape(_thresholds, "normal"),
    "interactions": TrueShape(_interactions, "normal"),
    "waves": TrueShape(_waves, "normal"),
    "costs": TrueShape(_none, "gamma"),
    "binary": TrueShape(_risks, "binary", -2.0),
    "rare": TrueShape(_none, "binary", -4.0),
    "additive": TrueShape(_none, "normal"),
}
MEANS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": np.positive,
    "gamma": np.exp,
    "binary": expit,
}


@dataclass(frozen=True)
class SyntheticProviders:
    """`data` has provider, y and the covariates. `slopes` is (providers, terms), the level first."""

    shape: TrueShape
    data: pd.DataFrame
    slopes: np.ndarray

    def truth(self, patients: pd.DataFrame) -> np.ndarray:
        """Each provider's expected outcome on these patients."""
        return MEANS[self.shape.outcome](self.slopes @ _columns(self.shape, patients).T).mean(axis=1)


def providers(
    rng: np.random.Generator, shape: TrueShape, count: int, median_size: int = 80
) -> SyntheticProviders:
    """Sizes are log-normal, from 30. Levels and slopes lean on the case mix, against shrinkage's prior."""
    sizes = np.maximum(30, rng.lognormal(np.log(median_size), 0.7, count).astype(int))
    provider = np.repeat(np.arange(count), sizes)
    n, sickness = len(provider), rng.normal(size=count)
    mix = 0.3 * rng.normal(size=(count, 6)) + 0.2 * sickness[:, None]
    x = mix[provider] + rng.normal(size=(n, 6))
    preference = np.array([0, -0.5, -1.5, -3]) + rng.normal(0, 0.6, (count, 4))
    data = pd.DataFrame(x[:, :4], columns=NUMERIC[:4]).assign(
        skewed=np.exp(0.8 * x[:, 4]),
        sex=np.where(x[:, 5] > 0, "f", "m"),
        stage=STAGES[(preference[provider] + rng.gumbel(size=(n, 4))).argmax(axis=1)],
        provider=[f"P{j + 1:04}" for j in provider],
    )
    means, sds = np.array([(shape.intercept, 0.35), *(term[1:] for term in _terms(shape, data))]).T
    slopes = means + sds * (0.6 * sickness[:, None] + 0.8 * rng.normal(size=(count, len(means))))
    mean = MEANS[shape.outcome]((slopes[provider] * _columns(shape, data)).sum(axis=1))
    if shape.outcome == "binary":
        y = (rng.random(n) < mean).astype(float)
    else:
        y = mean + rng.normal(size=n) if shape.outcome == "normal" else mean * rng.gamma(2, 0.5, n)
    return SyntheticProviders(shape, data.assign(y=y), slopes)


def _terms(shape: TrueShape, data: pd.DataFrame) -> Terms:
    return _additive(data) + shape.terms(data)


def _columns(shape: TrueShape, data: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(data)), *(term[0] for term in _terms(shape, data))])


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


def compare(made: SyntheticProviders) -> pd.DataFrame:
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
