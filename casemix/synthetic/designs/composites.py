"""The composite of two outcomes that are independent, nested in one another, or on different patients."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from casemix import composite, standardize
from casemix.synthetic.designs.plan import Plan

REPLICATES = 100
PROVIDERS, PATIENTS = 40, 150
WEIGHTS = {"first": 2.0, "second": 1.0}
# In log-odds. In "one_worse", all providers are equal but the first.
SPREADS = {"equal": 0.0, "differ": 0.35, "one_worse": 0.0}
WORSE = 0.9


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(outcomes=("independent", "nested", "different_patients"), providers=tuple(SPREADS))
    plan.progress.expect(len(cells))
    rows = [cell | pd.DataFrame(plan.repeat(_once, cell, REPLICATES)).mean().to_dict() for cell in cells]
    yield f"A composite of two outcomes at {PROVIDERS} synthetic providers", pd.DataFrame(rows)


def patients(rng: np.random.Generator, outcomes: str, providers: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The data, and each provider's true score. Where they are nested, the second includes the first."""
    provider = np.repeat(np.arange(PROVIDERS), rng.integers(PATIENTS // 3, 2 * PATIENTS, PROVIDERS))
    levels = rng.normal(0, SPREADS[providers], (2, PROVIDERS))
    levels[:, 0] += WORSE * (providers == "one_worse")
    x = rng.normal(0.3 * np.sin(provider), 1)
    # Each is (providers, patients).
    first, second = (
        expit(base + 0.7 * x + own[:, None]) for base, own in zip((-1.5, -2), levels, strict=True)
    )
    if outcomes == "nested":
        second = first + (1 - first) * second
    draws = rng.random((2, len(x)))
    if outcomes == "nested":
        draws[1] = draws[0]
    in_first = rng.random(len(x)) < 0.5
    applies = [in_first, ~in_first] if outcomes == "different_patients" else np.ones((2, len(x)), bool)
    data, truth = pd.DataFrame({"provider": provider, "x": x}), np.zeros(PROVIDERS)
    for (name, weight), risks, draw, rows in zip(
        WEIGHTS.items(), (first, second), draws, applies, strict=True
    ):
        own = risks[provider, np.arange(len(x))]
        data[name] = np.where(rows, draw < own, np.nan)
        truth += weight * (own[rows].mean() - risks[:, rows].mean(axis=1))
    return data, truth


def results_of(data: pd.DataFrame) -> dict[str, Any]:
    roles: dict[str, Any] = {"provider": "provider", "numeric": ["x"], "better": "lower", "min_patients": 0}
    return {name: standardize(data.dropna(subset=name), outcome=name, **roles) for name in WEIGHTS}


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    data, truth = patients(rng, cell["outcomes"], cell["providers"])
    scores = composite(results_of(data), weights=WEIGHTS).scores
    covered = (scores["lower"] <= truth) & (truth <= scores["upper"])
    return {
        "error": np.sqrt(np.mean((scores["score"] - truth) ** 2)),
        "covers": covered.mean(),
        "width": (scores["upper"] - scores["lower"]).mean(),
        "one_or_three_stars": (scores["stars"] != 2).mean(),
        "first_covered": covered[0],
        "first_one_star": scores["stars"][0] == 1,
    }
