"""Weighting against a hierarchical model, after the Kenya paper's section 4 and Appendix V.

The paper's sizes and rates come from survey data, and its selection formula is garbled.
This design keeps its probit outcomes, its totals, and the mean and spread of its rates.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtr, ndtri

from casemix.api.standardize import standardize
from casemix.synthetic.designs.plan import Plan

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


def table(plan: Plan, scenarios: Sequence[str]) -> pd.DataFrame:
    plan.progress.expect(len(scenarios))
    rows = []
    for scenario in scenarios:
        truth = _risks(scenario).mean(axis=1)
        found = np.array(plan.repeat(_once, scenario, 200))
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


def _once(scenario: str, rng: np.random.Generator) -> np.ndarray:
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
