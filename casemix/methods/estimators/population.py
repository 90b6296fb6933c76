"""A target as weighted patients, for the methods that need more than its means."""

import numpy as np
from scipy.special import logsumexp, softmax

from casemix.methods.models.newton import descend

# Keeps the tilt finite when the means lie on the edge of what patients can give.
RIDGE = 1e-7


def tilt(x: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The weights of greatest entropy that give x these means, or come as near as any can. They sum to 1."""
    gaps = x - means

    def newton(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = softmax(gaps @ at)
        miss = weights @ gaps
        centred = gaps - miss
        gradient = -miss - RIDGE * at
        return np.linalg.solve((centred.T * weights) @ centred + RIDGE * np.eye(len(at)), gradient), gradient

    found, _ = descend(lambda at: logsumexp(gaps @ at) + RIDGE * at @ at / 2, newton, np.zeros(len(means)))
    return softmax(gaps @ found)
