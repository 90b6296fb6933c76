"""SRTR's ratio and tiers, with its criterion for review deciding who is higher than expected."""

import numpy as np

from casemix.methods.compare.rules.srtr import Srtr, meets_review
from casemix.methods.compare.rules.standard import Standard


class SrtrReview(Srtr):
    def side(self, observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return np.where(meets_review(observed, expected), 1, np.minimum(super().side(observed, expected), 0))


def learn(observed: np.ndarray, expected: np.ndarray) -> Standard:
    return SrtrReview()
