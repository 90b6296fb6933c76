"""Tables 1, 2, A3 and A4 of the targeted paper, beside the printed values.

Three misprints are corrected: Σ₃ ends in 1, Σ₄'s last row is (−1, −0.5, 0.5, 1), and η has four zeros.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from casemix.methods.core import Cohort, Fit, Outcome, targets
from casemix.methods.core.cohort import assemble
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.features import Features
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import ESTIMATORS
from casemix.synthetic.designs.plan import Plan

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
class PaperData:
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


def sample(rng: np.random.Generator, practices: int, patients: int = PATIENTS) -> PaperData:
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
    return PaperData(practices, practice[order], x[order], rng.normal(size=patients))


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


# In the paper's order of rows.
METHODS = ("fixed_effects", "stratified", "pooled", "ipw", "ipw_corrected", "ipw_regression", "layered")
ADAPTIVE, BEST = "adaptive", "best estimate"
TITLES = {100: ("Table 1", "Table A3"), 200: ("Table 2", "Table A4")}
# Practices on either side, of the same parity, that give the sign of a practice's bias.
NEIGHBOURS = 4
# A bias or RMSE agrees with the printed one within the larger of these.
ABSOLUTE, RELATIVE = 0.03, 0.1


class Key(NamedTuple):
    columns: str
    method: str
    setting: str
    target: str


@dataclass(frozen=True)
class Errors:
    """One method on one data set. `error` is (practices,). Ranks are among those with an estimate."""

    error: np.ndarray
    mean_rank: float
    max_rank: float
    coverage: float

    @classmethod
    def of(cls, estimate: np.ndarray, truth: np.ndarray, coverage: float = np.nan) -> Self:
        known = np.isfinite(estimate)
        moved = (
            np.abs(rankdata(estimate[known]) - rankdata(truth[known])) if known.any() else np.array(np.nan)
        )
        return cls(estimate - truth, moved.mean(), moved.max(), coverage)


def printed() -> pd.DataFrame:
    """The figures of Li, Keating, Landrum and Zubizarreta, by practices and Key."""
    with files(__package__).joinpath("targeted_printed.csv").open(encoding="utf-8") as text:
        wide = pd.read_csv(text, index_col=["practices", "measure", "columns", "method"], comment="#")
    wide.columns = pd.MultiIndex.from_tuples([name.split() for name in wide], names=["setting", "target"])
    return wide.stack(["setting", "target"], future_stack=True).unstack("measure")


def measures(replicates: list[dict[Key, Errors]]) -> pd.DataFrame:
    keys = sorted(replicates[0], key=lambda key: (key.method in (ADAPTIVE, BEST), key.columns))
    rows = [_measures([replicate[key] for replicate in replicates]) for key in keys]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=Key._fields))


def _measures(found: list[Errors]) -> dict[str, float]:
    """As in the paper, bias and RMSE are taken for each practice and then averaged."""
    errors = pd.DataFrame([each.error for each in found])
    others = pd.DataFrame([(e.mean_rank, e.max_rank, e.coverage) for e in found])
    means, roots = errors.mean(), np.sqrt((errors**2).mean())
    signs = _signs(np.nan_to_num(means))
    return {
        "bias": np.maximum((signs * means).mean(), 0),
        "bias_error": (signs * errors).mean(axis=1).sem(),
        "noisy_bias": means.abs().mean(),
        "rmse": roots.mean(),
        "rmse_error": (errors**2 / (2 * roots)).mean(axis=1).sem(),
        "estimated": errors.notna().mean(axis=None),
        **dict(zip(["mean_rank", "max_rank", "coverage"], others.mean(), strict=True)),
        **dict(zip(["mean_rank_error", "max_rank_error", "coverage_error"], others.sem(), strict=True)),
    }


def _signs(means: np.ndarray) -> np.ndarray:
    """Of each practice's bias, from its neighbours' mean errors and never its own.

    The absolute value of its own would count Monte Carlo noise as bias: 0.8 RMSE/√replicates where there is
    none. Odd and even practices follow different models, and within each the bias changes smoothly.
    """
    apart = np.abs(np.subtract.outer(np.arange(len(means)), np.arange(len(means))))
    return np.sign(((apart > 0) & (apart % 2 == 0) & (apart <= 2 * NEIGHBOURS)) @ means)


def tables(ours: pd.DataFrame, practices: int, replicates: int) -> Iterator[tuple[str, pd.DataFrame]]:
    paper = printed().loc[practices]
    both = ours.join(paper.add_suffix("_printed"))
    for measure in ("bias", "rmse"):
        theirs = both[f"{measure}_printed"]
        near = (both[measure] - theirs).abs() <= np.maximum(ABSOLUTE, RELATIVE * theirs)
        both[f"{measure}_agrees"] = np.select([theirs.isna(), near], ["", "yes"], "no")
    absolute, ranks = TITLES[practices]
    scope = f"{practices} practices, {replicates} synthetic data sets; errors are Monte Carlo standard errors"
    shown = [
        f"{measure}{part}" for measure in ("bias", "rmse") for part in ("", "_printed", "_error", "_agrees")
    ]
    yield f"{absolute}, bias and RMSE: {scope}", _shown(both[[*shown, "noisy_bias", "estimated"]])
    shown = [
        f"{measure}{part}" for measure in ("mean_rank", "max_rank") for part in ("", "_printed", "_error")
    ]
    yield f"{ranks}, errors in rank: {scope}", _shown(both[shown])
    if ADAPTIVE in ours.index.unique("method"):
        own = ours.xs(ADAPTIVE, level="method").droplevel("columns")
        best = paper["rmse"].groupby(["setting", "target"]).min()
        own = own.assign(best_printed=best, ratio=own["rmse"] / best)
        shown = ["rmse", "rmse_error", "best_printed", "ratio", "coverage", "coverage_error"]
        shrunk = ours.xs(BEST, level="method").droplevel("columns")
        own = own.assign(best_rmse=shrunk["rmse"], over_adaptive=shrunk["rmse"] / own["rmse"])
        own["best_coverage"] = shrunk["coverage"]
        shown += ["best_rmse", "over_adaptive", "best_coverage"]
        yield (
            f"adaptive and best estimates against the best RMSE printed in {absolute}: {scope}",
            _shown(own[shown]),
        )


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    return table.round(3).reset_index()


REPLICATES = 100
NAMES = [f"x{k}" for k in range(1, 31)]
# The paper states only the first. Its layered method has no bias where outcomes are linear, which needs exact
# balance, and its inverse-probability weights have the bias of a separate model for each practice.
AS_PRINTED = {"leave_to_model": NAMES[WEIGHTED:], "tolerance": 0, "propensity": "separate"}
# The paper's X and X̃.
COLUMNS = {"plain": None, "squared": Features(squared_components=tuple(NAMES[:WEIGHTED]))}


@dataclass(frozen=True)
class Cell:
    """Everything in a cell is estimated on the same data sets."""

    practices: int
    setting: list[str]
    target: list[str]
    method: list[str]
    columns: list[str]


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    chosen = plan.select(
        practices=[100, 200],
        setting=list(SETTINGS),
        target=TARGETS,
        method=[*METHODS, ADAPTIVE],
        columns=list(COLUMNS),
    )
    sizes = chosen.pop("practices")
    plan.progress.expect(len(sizes))
    for practices in sizes:
        replicates = plan.repeat(_once, Cell(practices, **chosen), REPLICATES)
        yield from tables(measures(replicates), practices, len(replicates))


def _once(cell: Cell, rng: np.random.Generator) -> dict[Key, Errors]:
    made = sample(rng, cell.practices)
    found: dict[Key, Errors] = {}
    data = pd.DataFrame(made.x, columns=NAMES)
    practice = pd.Series([f"{p:03}" for p in made.practice])
    published = [method for method in cell.method if method != ADAPTIVE]
    if published:
        for columns in cell.columns:
            cohort = assemble(data, practice, NAMES, [], features=COLUMNS[columns])
            found |= _published(made, cohort, cell, columns, published)
    if ADAPTIVE in cell.method:
        found |= _adaptive(made, assemble(data, practice, NAMES, []), cell)
    return found


def _published(
    made: PaperData, cohort: Cohort, cell: Cell, columns: str, methods: list[str]
) -> dict[Key, Errors]:
    """These are linear in the outcome, so one fit serves all four settings."""
    outcomes, found = {setting: made.outcome(setting)[cohort.positions] for setting in cell.setting}, {}
    for target in cell.target:
        for method in methods:
            settings = {key: value for key, value in AS_PRINTED.items() if key in ESTIMATORS[method].reads}
            options = Options.checked({"method": method, **settings})
            fit = _fit(made, cohort, target, outcomes[cell.setting[0]], options)
            assert fit.linear is not None
            for setting, y in outcomes.items():
                estimate = np.where(np.isnan(fit.estimate), np.nan, fit.linear(y))
                truth = made.truth(setting, made.rows(target))
                found[Key(columns, method, setting, target)] = Errors.of(estimate, truth)
    return found


def _adaptive(made: PaperData, cohort: Cohort, cell: Cell) -> dict[Key, Errors]:
    """And the best estimates. The model is told nothing of which covariates matter, or how."""
    found = {}
    for setting in cell.setting:
        outcome = Outcome(made.outcome(setting)[cohort.positions], CONTINUOUS)
        everyone = Analysis(cohort, outcome, targets.of_system(cohort), Options(method=ADAPTIVE))
        for target in cell.target:
            rows = made.rows(target)
            analysis = everyone.varied(target=targets.of_rows(target, cohort, rows[cohort.positions]))
            truth = made.truth(setting, rows)
            for name, table in ((ADAPTIVE, analysis.estimates), (BEST, analysis.best.table)):
                covered = float(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))
                found[Key("plain", name, setting, target)] = Errors.of(
                    table["estimate"].to_numpy(), truth, covered
                )
    return found


def _fit(made: PaperData, cohort: Cohort, target: str, y: np.ndarray, options: Options) -> Fit:
    aim = targets.of_rows(target, cohort, made.rows(target)[cohort.positions])
    return Analysis(cohort, Outcome(y, CONTINUOUS), aim, options).fit
