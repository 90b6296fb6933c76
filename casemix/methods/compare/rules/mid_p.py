"""Mid-P Poisson limits, which count half the chance of the observed count itself."""

import numpy as np
from scipy.special import gammainc

from casemix.methods.compare.rules.standard import TAIL, Standard, crossing


def _upper_tail(events: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """P(X > events) + P(X = events) / 2, which rises with the mean."""
    at_least = np.where(events > 0, gammainc(np.where(events > 0, events, 1), mean), 1)
    return (at_least + gammainc(events + 1, mean)) / 2


class MidP(Standard):
    def columns(self, observed: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.zeros(len(observed)), 2 * observed + 20
        lower = crossing(lambda mean: _upper_tail(observed, mean) > TAIL, *ends)
        upper = crossing(lambda mean: _upper_tail(observed, mean) > 1 - TAIL, *ends)
        return {"ratio": observed / expected, "lower": lower / expected, "upper": upper / expected}

    def side(self, observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        tail = _upper_tail(observed, expected)
        return (tail < TAIL).astype(int) - (tail > 1 - TAIL)


def learn(observed: np.ndarray, expected: np.ndarray) -> Standard:
    return MidP()
