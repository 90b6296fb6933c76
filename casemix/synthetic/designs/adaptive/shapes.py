"""Synthetic providers whose patients' outcomes are not quadratic in the covariates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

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
class Shape:
    """Each term comes with its mean slope and the standard deviation of providers' slopes."""

    terms: Callable[[pd.DataFrame], Terms]
    outcome: str
    intercept: float = 0.0


SHAPES = {
    "thresholds": Shape(_thresholds, "normal"),
    "interactions": Shape(_interactions, "normal"),
    "waves": Shape(_waves, "normal"),
    "costs": Shape(_none, "gamma"),
    "binary": Shape(_risks, "binary", -2.0),
    "rare": Shape(_none, "binary", -4.0),
    "additive": Shape(_none, "normal"),
}
MEANS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": np.positive,
    "gamma": np.exp,
    "binary": expit,
}


@dataclass(frozen=True)
class Providers:
    """`data` has provider, y and the covariates. `slopes` is (providers, terms), the level first."""

    shape: Shape
    data: pd.DataFrame
    slopes: np.ndarray

    def truth(self, patients: pd.DataFrame) -> np.ndarray:
        """Each provider's expected outcome on these patients."""
        return MEANS[self.shape.outcome](self.slopes @ _columns(self.shape, patients).T).mean(axis=1)


def providers(rng: np.random.Generator, shape: Shape, count: int, median_size: int = 80) -> Providers:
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
    return Providers(shape, data.assign(y=y), slopes)


def _terms(shape: Shape, data: pd.DataFrame) -> Terms:
    return _additive(data) + shape.terms(data)


def _columns(shape: Shape, data: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(data)), *(term[0] for term in _terms(shape, data))])
