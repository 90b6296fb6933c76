"""Link functions: the scale on which a regression adds up its terms."""

from enum import Enum

import numpy as np
from scipy.special import expit


class Link(Enum):
    """A member's value names its scale."""

    IDENTITY = "the outcome's own units"
    LOGIT = "log-odds"
    LOG = "logarithms"

    @property
    def linear(self) -> bool:
        return self is Link.IDENTITY

    def mean(self, score: np.ndarray) -> np.ndarray:
        if self is Link.LOG:
            return np.exp(np.minimum(score, 300))
        return score if self.linear else expit(score)

    def slope(self, score: np.ndarray) -> np.ndarray:
        """The derivative of `mean`."""
        if self is Link.LOGIT:
            odds = np.exp(-np.abs(score))
            return odds / (1 + odds) ** 2
        return np.ones_like(score) if self.linear else self.mean(score)
