"""Exact Poisson limits for the observed count, divided by the expected count."""

import numpy as np
from scipy.special import gammaincinv

from casemix.methods.compare.rules.standard import TAIL, Standard


def poisson_interval(events: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Garwood's exact limits for the mean of a count."""
    tail = (1 - confidence) / 2
    lower = np.where(events > 0, gammaincinv(np.where(events > 0, events, 1), tail), 0)
    return lower, gammaincinv(events + 1, 1 - tail)


class Poisson(Standard):
    def columns(self, observed: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
        lower, upper = poisson_interval(observed, 1 - 2 * TAIL)
        return {"ratio": observed / expected, "lower": lower / expected, "upper": upper / expected}


def learn(observed: np.ndarray, expected: np.ndarray) -> Standard:
    return Poisson()
