"""Tables 1, 2, S1 and S2 of Li, Kuo and Li (2023), and how often the intervals cover."""

from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from casemix.methods.core import Outcome
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.subgroups.analysis import analyse
from casemix.methods.subgroups.sample import assemble
from casemix.methods.subgroups.subgroup_options import METHODS, SubgroupOptions
from casemix.methods.subgroups.weighting import weigh
from casemix.synthetic.designs.plan import Plan

COVARIATES = ["x1", "x2", "x3", "x4"]
EFFECTS = np.linspace(-10, 10, 4)

# Coefficients of the four covariates, x1² and x1·x4.
PROPENSITY = {
    ("PS1", "ate"): (-0.2, -0.2, 0.4, -0.4, 0, 0),
    ("PS1", "att"): (-0.2, -0.2, 0.4, -0.4, 0, 0),
    ("PS2", "ate"): (-1.5, -0.5, 0.5, -0.5, 0.5, 0.5),
    ("PS2", "att"): (-1.5, -0.8, 0.2, -0.8, 0.5, 0.5),
}
OUTCOMES = {"OM1": (20, 10, 10, 10, 0, 0), "OM2": (20, 10, 10, 10, -5, 10)}


def patients(
    rng: np.random.Generator,
    propensity: str = "PS1",
    estimand: str = "ate",
    size: int = 500,
    effects: np.ndarray = EFFECTS,
) -> pd.DataFrame:
    """Four subgroups of `size`: columns group (1 to 4), the covariates, treated, OM1 and OM2."""
    group = np.repeat(np.arange(4), size)
    n = len(group)
    x = np.column_stack([rng.normal(3 - group), rng.random(n), rng.normal(size=n), rng.random(n) < 0.4])
    terms = np.column_stack([x, x[:, 0] ** 2, x[:, 0] * x[:, 3]])
    treated = rng.random(n) < expit(np.linspace(-1, 1, 4)[group] + terms @ PROPENSITY[propensity, estimand])
    common = 200 + effects[group] * treated + rng.normal(size=n)
    outcomes = {name: common + terms @ slopes for name, slopes in OUTCOMES.items()}
    return pd.DataFrame(x, columns=COVARIATES).assign(group=group + 1, treated=treated, **outcomes)


def four_subgroups(data: pd.DataFrame) -> dict[str, np.ndarray]:
    return {str(group): data["group"].to_numpy() == group for group in range(1, 5)}


TABLES = {"1": ("ate", "PS1"), "2": ("ate", "PS2"), "S1": ("att", "PS1"), "S2": ("att", "PS2")}
REPLICATES = 500


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    chosen, jointly = plan.select(table=list(TABLES), method=list(METHODS)), []
    plan.progress.expect(len(chosen["table"]) * len(chosen["method"]))
    for table in chosen["table"]:
        cells = [{"table": table, "method": method} for method in chosen["method"]]
        found = pd.concat([each for cell in cells for each in plan.repeat(_once, cell, REPLICATES)])
        estimand, propensity = TABLES[table]
        yield f"Table {table}: {estimand.upper()} under {propensity}; bias is in percent", _accuracy(found)
        jointly.append(_jointly(found))
    title = "Coverage of simultaneous 95% intervals, and rejections at 5% when the effects are equal"
    yield title, pd.concat(jointly)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    """Weights owe nothing to outcomes, so one set serves both outcome models."""
    estimand, propensity = TABLES[cell["table"]]
    data = patients(rng, propensity, estimand)
    treated, options = data["treated"].to_numpy(), SubgroupOptions.checked({"estimand": estimand})
    sample, coded, order = assemble(
        data, COVARIATES, (), treated, four_subgroups(data), estimand, np.zeros(len(data))
    )
    weighting, tables = weigh(sample, cell["method"]), []
    for outcome in OUTCOMES:
        # Less the true effects, each estimate is its own error, and the hypothesis of equal effects holds.
        y = data[outcome].to_numpy() - EFFECTS[data["group"] - 1] * treated
        found = analyse(sample, coded, weighting, Outcome(y[order], CONTINUOUS), options)
        tables.append(found.effects.iloc[:-1].assign(outcome=outcome, p_value=found.equality.p_value, **cell))
    return pd.concat(tables)


def _covers(found: pd.DataFrame, prefix: str = "") -> pd.Series:
    """1 or 0, and missing where there is no interval."""
    lower, upper = found[f"{prefix}lower"], found[f"{prefix}upper"]
    return ((lower <= 0) & (upper >= 0)).astype(float).where(lower.notna())


def _accuracy(found: pd.DataFrame) -> pd.DataFrame:
    keys, error = ["table", "method", "outcome", "subgroup"], found["estimate"]
    each = found[keys].assign(
        bias=100 * error / EFFECTS[found["subgroup"].astype(int) - 1],
        rmse=error**2,
        coverage=_covers(found),
        no_interval=found["se"].isna(),
        relaxed=found["status"] == "relaxed",
        no_estimate=error.isna(),
    )
    means = each.groupby(keys, sort=False).mean()
    table = means.assign(rmse=np.sqrt(means["rmse"])).join(_printed().reorder_levels(keys))
    first = ["bias", "printed_bias", "rmse", "printed_rmse"]
    return table[[*first, *means.columns.drop(["bias", "rmse"])]].reset_index().drop(columns="table")


def _jointly(found: pd.DataFrame) -> pd.DataFrame:
    """Over the replicates in which all four subgroups have an interval."""
    covered = _covers(found, "simultaneous_").to_numpy().reshape(-1, len(EFFECTS)).min(axis=1)
    each = found.iloc[:: len(EFFECTS)].assign(covered=covered)
    each["rejected"] = np.where(np.isnan(covered), np.nan, each["p_value"] < 0.05)
    summary = each.groupby(["table", "method", "outcome"], sort=False).agg(
        replicates=("covered", "count"), coverage=("covered", "mean"), rejections=("rejected", "mean")
    )
    return summary.reset_index()


def _printed() -> pd.DataFrame:
    with files(__package__).joinpath("subgroups_printed.csv").open(encoding="utf-8") as file:
        wide = pd.read_csv(file, dtype={"table": str, "subgroup": str}, index_col=[0, 1, 2])
    wide.columns = wide.columns.str.split(".", expand=True).set_names([None, "method"])
    return wide.stack("method", future_stack=True)
