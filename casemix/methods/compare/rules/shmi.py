"""England's Summary Hospital-level Mortality Indicator: log-scale limits, widened for overdispersion."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.compare.rules.standard import TAIL, Standard, Z
from casemix.methods.core import Note

FEW_PROVIDERS = 20
FEW_EVENTS = 10


@dataclass(frozen=True)
class Shmi(Standard):
    phi: float
    tau2: float
    notes: tuple[Note, ...] = ()
    pooled = True

    @property
    def parameters(self) -> dict[str, float]:
        return {"phi": self.phi, "tau2": self.tau2}

    def columns(self, observed: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
        lower, upper = self.funnel(expected)
        return {"ratio": observed / expected, "lower": lower, "upper": upper}

    def side(self, observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        ratio, (lower, upper) = _countable(observed, expected) / expected, self.funnel(expected)
        # A ratio of 0 is under any limit on the log scale, however likely it is to see no event.
        unlikely = (observed > 0) | (np.exp(-expected) < TAIL)
        return (ratio > upper).astype(int) - ((ratio < lower) & unlikely)

    def funnel(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half = np.minimum(Z * np.sqrt(1 / expected + self.tau2), 700)
        return np.exp(-half), np.exp(half)


def _countable(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.where(observed > 0, observed, np.minimum(0.5, expected))


def learn(observed: np.ndarray, expected: np.ndarray) -> Standard:
    z = np.sqrt(expected) * np.log(_countable(observed, expected) / expected)
    tenth = 10 * pd.Series(z).rank().to_numpy() // (len(z) + 1)
    kept = (tenth > 0) & (tenth < 9)
    weights, phi, tau2 = expected[kept], np.nan, 0.0
    if len(weights) > 1:
        phi = float(np.mean(z[kept] ** 2))
        scale = weights.sum() - weights @ weights / weights.sum()
        tau2 = max(0.0, (len(weights) * phi - (len(weights) - 1)) / scale)
    return Shmi(phi, float(tau2), tuple(_cautions(observed, expected)))


def _cautions(observed: np.ndarray, expected: np.ndarray) -> list[Note]:
    notes = []
    none = int((observed == 0).sum())
    if none:
        text = (
            f"The shmi rule takes logarithms, so half an event stands in at {count(none, 'provider')} with "
            "none. Such a provider is lower only if an exact Poisson test agrees."
        )
        notes.append(Note(text))
    small = int((expected < FEW_EVENTS).sum())
    if small:
        text = (
            f"The shmi rule is meant for large counts. At {count(small, 'provider')} with under {FEW_EVENTS} "
            "expected events, it says lower too readily and higher too seldom."
        )
        notes.append(Note(text, warning=True))
    if len(observed) < FEW_PROVIDERS:
        text = f"With under {FEW_PROVIDERS} providers, the shmi rule's overdispersion is poorly estimated."
        notes.append(Note(text, warning=True))
    return notes
