"""The size of the test of variation, and the coverage of the intervals for tau and for shrunken estimates."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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

PROVIDERS, PERMUTATIONS, QUALITY_SD = 40, 99, 0.3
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
        trials = plan.repeat(_once, cell, 1000)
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
        trials = plan.repeat(_once, cell, 200)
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


def _once(cell: dict[str, Any], rng: np.random.Generator) -> Trial:
    """Case mix differs among providers, so patients are not exchangeable and the size is not guaranteed."""
    rate = EVENT_RATES[cell["outcome"]]
    made = population(
        rng,
        providers=PROVIDERS,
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
