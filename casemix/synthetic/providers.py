"""A synthetic table of patients whose providers differ in case mix and in known true quality."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit


@dataclass(frozen=True)
class Population:
    """`data` has provider, y and the covariates. `truth` is each provider's mean outcome on all patients."""

    data: pd.DataFrame
    numeric: list[str]
    categorical: list[str]
    truth: pd.Series


def population(
    rng: np.random.Generator,
    *,
    providers: int = 100,
    median_size: int = 80,
    numeric: int = 6,
    levels: tuple[int, ...] = (2, 2, 3, 4),
    event_rate: float | None = 0.25,
    quality_sd: float = 0.3,
    case_mix_sd: float = 0.25,
    risk_sd: float = 0.9,
) -> Population:
    """Outcomes are logistic in the covariates, or linear with unit noise if `event_rate` is None.

    Sizes are log-normal, from 30. Later levels are rarer, so that small providers have null cases.
    """
    sizes = np.maximum(30, rng.lognormal(np.log(median_size), 0.7, providers).astype(int))
    provider = np.repeat(np.arange(providers), sizes)
    n = len(provider)
    columns: dict[str, np.ndarray] = {}
    risk = np.zeros(n)
    for k in range(numeric):
        columns[f"x{k + 1}"] = rng.normal(size=n) + rng.normal(0, case_mix_sd, providers)[provider]
        risk += columns[f"x{k + 1}"] * (-1) ** k / (1 + k / 2)
    for k, size in enumerate(levels):
        preference = np.linspace(0, -0.45 * size, size) + rng.normal(0, 2 * case_mix_sd, (providers, size))
        level = (preference[provider] + rng.gumbel(size=(n, size))).argmax(axis=1)
        columns[f"c{k + 1}"] = np.array([chr(ord("a") + each) for each in range(size)])[level]
        risk += level / (size - 1)
    risk = risk_sd * (risk - risk.mean()) / risk.std()
    quality = rng.normal(0, quality_sd, providers)
    if event_rate is None:
        y, truth = risk + quality[provider] + rng.normal(size=n), quality
    else:
        risk += brentq(lambda shift: expit(shift + risk + quality[provider]).mean() - event_rate, -20, 20)
        y = (rng.random(n) < expit(risk + quality[provider])).astype(float)
        # A fine histogram of risk keeps this linear in providers.
        counts, edges = np.histogram(risk, 2000)
        truth = expit(quality[:, None] + (edges[1:] + edges[:-1]) / 2) @ counts / n
    names = np.array([f"P{j + 1:04}" for j in range(providers)])
    return Population(
        pd.DataFrame({"provider": names[provider], "y": y, **columns}),
        [name for name in columns if name.startswith("x")],
        [name for name in columns if name.startswith("c")],
        pd.Series(truth, index=names),
    )
