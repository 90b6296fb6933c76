"""What every rule can do, once it has seen all the providers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from casemix.methods.core import Note

HIGHER, AS_EXPECTED, LOWER = "higher", "as expected", "lower"
# The regulators all use two-sided 95% limits.
TAIL = 0.025
Z = float(-ndtri(TAIL))


class Standard(ABC):
    """A `pooled` rule sets limits from all providers' results. Its `lower` and `upper` are those control
    limits, where another rule's are an interval around the ratio.
    """

    pooled: ClassVar[bool] = False
    notes: tuple[Note, ...] = ()

    @property
    def parameters(self) -> dict[str, float]:
        """What was learned from all the providers."""
        return {}

    @abstractmethod
    def columns(self, observed: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
        """`ratio`, `lower` and `upper`, and any columns of the rule's own."""

    def side(self, observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """1 for higher than expected, −1 for lower, and otherwise 0. It never falls as `observed` rises."""
        found = self.columns(observed, expected)
        return (found["lower"] > 1).astype(int) - (found["upper"] < 1)

    def funnel(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of observed over expected at which the band changes."""
        ends = np.zeros_like(expected), 100 * expected + 100
        lower = crossing(lambda events: self.side(events, expected) >= 0, *ends)
        upper = crossing(lambda events: self.side(events, expected) > 0, *ends)
        return lower / expected, upper / expected


def crossing(beyond: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Bisect for the points at which `beyond` turns true."""
    for _ in range(45):
        middle = (low + high) / 2
        past = beyond(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return low
