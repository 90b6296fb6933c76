"""Link functions: the scale on which a regression adds up its terms."""

from enum import Enum

import numpy as np
from scipy.special import expit


class Link(Enum):
    """A member's value names its scale."""

    IDENTITY = "the outcome's own units"
    LOGIT = "log-odds"

    @property
    def linear(self) -> bool:
        return self is Link.IDENTITY

    def mean(self, score: np.ndarray) -> np.ndarray:
        return score if self.linear else expit(score)
