"""The Kenya paper's Table 1, and how the test of variation and its intervals behave.

The paper's sizes and rates come from survey data, and its selection formula is garbled.
This design keeps its probit outcomes, its totals, and the mean and spread of its rates.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtr, ndtri

from casemix.api.standardize import standardize
from casemix.methods.core.cohort import assemble
from casemix.methods.core.outcome import code_outcome
from casemix.methods.core.targets import of_system
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.variation.normal import shrink
from casemix.methods.variation.permutation import permute
from casemix.methods.variation.spread import Spread, measure_spread
from casemix.synthetic.designs.plan import Plan
from casemix.synthetic.providers import population

PROVIDERS, PATIENTS, SMALLEST = 61, 3663, 40
COVARIATES = ["x1", "x2", "x3"]
_each = np.arange(PROVIDERS)

# The probit slope of x1 in each provider.
SCENARIOS = {
    "no_confounder": np.zeros(PROVIDERS),
    "confounder": np.ones(PROVIDERS),
    "modification": np.where(_each < 30, 1.0, -1.0),
}
# Each approach's method and covariates.
APPROACHES: dict[str, tuple[str, list[str]]] = {
    "unweighted": ("penalized", []),
    "weighted": ("penalized", COVARIATES),
    "layered": ("layered", COVARIATES),
    "hierarchical": ("hierarchical", COVARIATES),
}


def _scattered(step: int) -> np.ndarray:
    """Evenly spaced quantiles, in an order unrelated to the providers' numbers."""
    return (_each * step % PROVIDERS + 0.5) / PROVIDERS


_excess = -np.log(_scattered(17))
SIZES = SMALLEST + np.diff(
    np.round((PATIENTS - SMALLEST * PROVIDERS) * _excess.cumsum() / _excess.sum()), prepend=0
).astype(int)
# Mean 6.7% and standard deviation 4.6 points, as in the paper's Table 4.
RATES = betaincinv(1.91, 26.6, _scattered(23))
# Half of all patients have x1 = 1. They are four times as likely to be sampled, or a quarter as likely.
SHARES = np.where(_each % 2, 0.8, 0.2)


def bias_table(plan: Plan, scenarios: Sequence[str]) -> pd.DataFrame:
    plan.progress.expect(len(scenarios))
    rows = []
    for scenario in scenarios:
        truth = _risks(scenario).mean(axis=1)
        found = np.array(plan.repeat(_bias_once, scenario, 200))
        for name, (estimate, lower, upper) in zip(APPROACHES, found.transpose(1, 2, 0, 3), strict=True):
            measures = {
                "bias": np.abs(estimate.mean(axis=0) - truth).mean(),
                # What an unbiased estimator would show, from so many replicates.
                "bias_floor": estimate.std(axis=0, ddof=1).mean() * np.sqrt(2 / np.pi / len(found)),
                "rmse": np.sqrt(((estimate - truth) ** 2).mean(axis=1)).mean(),
                "coverage": ((lower <= truth) & (truth <= upper)).mean(),
            }
            rows.append({"scenario": scenario, "approach": name, **measures})
    return pd.DataFrame(rows)


def _risks(scenario: str) -> np.ndarray:
    """(providers, 2) the risk at x1 = 0 and 1."""
    return ndtr(ndtri(RATES)[:, None] + SCENARIOS[scenario][:, None] * [-0.5, 0.5])


def _bias_once(scenario: str, rng: np.random.Generator) -> np.ndarray:
    provider = np.repeat(_each, SIZES)
    chances = np.column_stack([SHARES[provider], np.full((PATIENTS, 2), 0.5)])
    x = (rng.random(chances.shape) < chances).astype(int)
    y = (rng.random(PATIENTS) < _risks(scenario)[provider, x[:, 0]]).astype(int)
    data = pd.DataFrame(x, columns=COVARIATES).assign(provider=provider, y=y)
    results = (
        standardize(data, provider="provider", outcome="y", numeric=numeric, method=method).estimates
        for method, numeric in APPROACHES.values()
    )
    return np.array([result[["estimate", "lower", "upper"]].to_numpy(float).T for result in results])


TESTED_PROVIDERS, PERMUTATIONS, QUALITY_SD = 40, 99, 0.3
EVENT_RATES = {"25%": 0.25, "7%": 0.07, "continuous": None}
FACTORS: dict[str, Sequence[str]] = {"method": ["layered", "penalized"], "outcome": list(EVENT_RATES)}


@dataclass(frozen=True)
class Trial:
    permutation: Spread
    chi_square: Spread
    true_tau: float
    shrunken_covered: float


def size_table(plan: Plan, chosen: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    rows = []
    for cell in _cells(plan, chosen, 0.0):
        trials = plan.repeat(_test_once, cell, 1000)
        shares = {
            "permutation": np.mean([trial.permutation.p_value <= 0.05 for trial in trials]),
            "chi_square": np.mean([trial.chi_square.p_value <= 0.05 for trial in trials]),
            "monte_carlo_se": np.sqrt(0.05 * 0.95 / len(trials)),
        }
        rows.append({name: cell[name] for name in FACTORS} | shares)
    return pd.DataFrame(rows)


def tau_table(plan: Plan, chosen: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    rows = []
    for cell in _cells(plan, chosen, QUALITY_SD):
        trials = plan.repeat(_test_once, cell, 200)
        truth = np.sqrt(np.mean([trial.true_tau**2 for trial in trials]))
        measures = {"true_tau": truth}
        for reference in ("permutation", "chi_square"):
            spreads = [getattr(trial, reference) for trial in trials]
            measures[f"{reference}_tau"] = np.median([each.tau for each in spreads])
            measures[f"{reference}_covers"] = np.mean([s.tau_lower <= truth <= s.tau_upper for s in spreads])
        measures["shrunken_covers"] = np.mean([trial.shrunken_covered for trial in trials])
        rows.append({name: cell[name] for name in FACTORS} | measures)
    return pd.DataFrame(rows)


def _cells(plan: Plan, chosen: Mapping[str, Sequence[str]], quality_sd: float) -> list[dict[str, Any]]:
    combinations = list(itertools.product(*(chosen[name] for name in FACTORS)))
    plan.progress.expect(len(combinations))
    return [dict(zip(FACTORS, values, strict=True), quality_sd=quality_sd) for values in combinations]


def _test_once(cell: dict[str, Any], rng: np.random.Generator) -> Trial:
    """Case mix differs among providers, so patients are not exchangeable and the size is not guaranteed."""
    rate = EVENT_RATES[cell["outcome"]]
    made = population(
        rng,
        providers=TESTED_PROVIDERS,
        median_size=50,
        numeric=2,
        levels=(3,),
        event_rate=rate,
        quality_sd=cell["quality_sd"],
    )
    cohort = assemble(made.data, made.data["provider"], made.numeric, made.categorical)
    outcome = code_outcome(made.data["y"]).take(cohort.positions)
    analysis = Analysis(cohort, outcome, of_system(cohort), Options(method=cell["method"]))
    estimate, se = analysis.fit.estimate, analysis.fit.se
    reference, _ = permute(analysis, se, PERMUTATIONS, int(rng.integers(2**31)))
    spread, truth = measure_spread(estimate, se, 0.95, reference), made.truth.to_numpy()
    covered = np.nan
    if cell["quality_sd"]:
        shrunken = shrink(estimate, se, spread, 0.95, outcome.family.bounds)
        covered = ((shrunken["shrunken_lower"] <= truth) & (truth <= shrunken["shrunken_upper"])).mean()
    return Trial(spread, measure_spread(estimate, se, 0.95), truth.std(ddof=1), covered)


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    chosen = plan.select(table=["bias", "size", "tau"], scenario=list(SCENARIOS), **FACTORS)
    if "bias" in chosen["table"]:
        yield "Table 1: 61 providers, 3,663 patients", bias_table(plan, chosen["scenario"])
    if "size" in chosen["table"]:
        yield "Identical providers: share of tests that reject at 5%", size_table(plan, chosen)
    if "tau" in chosen["table"]:
        yield "Providers that differ: tau, and coverage of 95% intervals", tau_table(plan, chosen)
