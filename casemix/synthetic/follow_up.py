"""Synthetic patients with censored times, counts or several rows, and each provider's true result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

HORIZON = 1.0
COLUMNS = {"provider": "provider", "outcome": "y", "numeric": ["x1", "x2"], "categorical": ["c1"]}
STEPS = np.linspace(0, HORIZON, 41)


@dataclass(frozen=True)
class SyntheticPatients:
    """`score` is the covariates' effect, and `level` (providers,) each provider's."""

    data: pd.DataFrame
    score: np.ndarray
    level: np.ndarray

    @property
    def provider(self) -> np.ndarray:
        return self.data["provider"].to_numpy()


def patients(
    rng: np.random.Generator, providers: int, median_size: int, quality_sd: float
) -> SyntheticPatients:
    """Providers differ in size and in case mix."""
    sizes = np.maximum(rng.lognormal(np.log(median_size), 0.5, providers), 0.4 * median_size).astype(int)
    provider = np.repeat(np.arange(providers), sizes)
    x = rng.normal(size=(len(provider), 3)) + rng.normal(0, 0.3, (providers, 3))[provider]
    data = pd.DataFrame(
        {"provider": provider, "x1": x[:, 0], "x2": x[:, 1], "c1": np.where(x[:, 2] > 0.5, "b", "a")}
    )
    score = 0.5 * x[:, 0] + 0.3 * x[:, 1] + 0.4 * (x[:, 2] > 0.5)
    return SyntheticPatients(data, score, rng.normal(0, quality_sd, providers))


def censored(
    rng: np.random.Generator,
    made: SyntheticPatients,
    proportional: bool = True,
    competing: bool = False,
    restricted_mean: bool = False,
) -> tuple[pd.DataFrame, np.ndarray]:
    """`y` is 0 for censored, 1 for the event and 2 for a competing one. About 40% are censored.

    Sicker patients are lost sooner, and providers differ both in how many they lose and in when. If hazards
    are not `proportional`, the shape of the hazard differs by patient, and by provider unless all are equal.
    The truth is each provider's risk by the horizon, or its `restricted_mean`.
    """
    data, provider, size = made.data, made.provider, len(made.level)
    own, shape = np.zeros(size), np.zeros(len(data))
    if not proportional:
        own, shape = rng.normal(0, 0.4 * made.level.any(), size), 0.3 * np.tanh(data["x2"].to_numpy())

    def risks(level: np.ndarray | float, own: np.ndarray | float, times: np.ndarray) -> np.ndarray:
        hazard = 0.33 * np.exp(made.score + level) * times ** np.exp(shape + own)
        return -np.expm1(-hazard)

    # The risk of the event is given directly, so those who escape it are the ones open to a competing event.
    draw, most = rng.random(len(data)), risks(made.level[provider], own[provider], np.ones(1))
    time = (-np.log1p(-draw) / (0.33 * np.exp(made.score + made.level[provider]))) ** np.exp(
        -shape - own[provider]
    )
    status = np.ones(len(data), int)
    if competing:
        status = np.where(draw < most, 1, 2)
        time = np.where(draw < most, time, rng.exponential(2 * np.exp(-0.4 * data["x1"].to_numpy())))
    rate = 0.62 * np.exp(
        0.4 * data["x1"].to_numpy() - 0.2 * data["x2"].to_numpy() + rng.normal(0, 0.35, size)[provider]
    )
    lost = (rng.exponential(size=len(data)) / rate) ** rng.lognormal(0, 0.3, size)[provider]
    end = np.minimum(lost, 1.5 * HORIZON)
    times = (STEPS[1:] + STEPS[:-1])[:, None] / 2 if restricted_mean else np.ones(1)
    risk = np.array([risks(*each, times).mean() for each in zip(made.level, own, strict=True)])
    truth = 1 - risk if restricted_mean else risk
    return data.assign(time=np.minimum(time, end), y=np.where(time <= end, status, 0)), truth


def counts(
    rng: np.random.Generator, made: SyntheticPatients, alpha: float = 1.0
) -> tuple[pd.DataFrame, np.ndarray]:
    """Negative binomial counts over `days`, which are longer for sicker patients and at some providers."""
    data, provider = made.data, made.provider
    usual = 1.5 + 0.2 * data["x1"].to_numpy() + rng.normal(0, 0.3, len(made.level))[provider]
    days, rate = np.ceil(rng.lognormal(usual, 0.7)), 0.1 * np.exp(made.score)
    frailty = rng.gamma(1 / alpha, alpha, len(data)) if alpha else 1.0
    events = rng.poisson(days * rate * np.exp(made.level[provider]) * frailty)
    return data.assign(days=days, y=events), np.exp(made.level) * np.average(rate, weights=days)


def repeated(
    rng: np.random.Generator, made: SyntheticPatients, binary: bool, rows: int = 4, moving: float = 0.25
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each patient has several rows with one hidden effect. A share, `moving`, change provider halfway."""
    person = np.repeat(np.arange(len(made.data)), rows)
    elsewhere = np.where(rng.random(len(made.data)) < moving, rng.permutation(made.provider), made.provider)
    provider = np.where(np.arange(len(person)) % rows < rows / 2, made.provider[person], elsewhere[person])
    score = (made.score + rng.normal(0, 1.5 if binary else 1.0, len(made.data)))[person] + made.level[
        provider
    ]
    data = made.data.iloc[person].reset_index(drop=True).assign(provider=provider, person=person)
    if not binary:
        return data.assign(y=score + rng.normal(size=len(score))), made.score.mean() + made.level
    nodes, masses = np.polynomial.hermite_e.hermegauss(15)
    truth = [
        expit(made.score[:, None] + level + 1.5 * nodes - 1.5).mean(axis=0) @ masses for level in made.level
    ]
    return data.assign(y=(rng.random(len(score)) < expit(score - 1.5)) * 1), np.array(truth) / masses.sum()
