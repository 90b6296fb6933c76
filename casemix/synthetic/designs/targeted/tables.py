"""From each replicate's errors to the paper's tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.stats import rankdata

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
    with files(__package__).joinpath("printed.csv").open(encoding="utf-8") as text:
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
