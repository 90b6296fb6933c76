"""The Scientific Registry of Transplant Recipients' hazard ratio and five tiers."""

import numpy as np
from scipy.special import digamma, expit, gammaincc, gammaincinv, polygamma

from casemix.common.errors import count
from casemix.methods.compare.rules.standard import TAIL, Standard
from casemix.methods.core import Note

# The shape and the rate of the gamma prior.
PRIOR = 2.0
STEEPNESS = 10
CUTS = (0.125, 0.375, 0.625, 0.875)
# In standard deviations of the log ratio, whose left tail is the long one.
GRID = np.linspace(-14, 8, 441)
# A programme is reviewed if its ratio is above either of these with more than the given probability.
REVIEW = {1.2: 0.75, 2.5: 0.10}


def meets_review(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    shape, rate = observed + PRIOR, expected + PRIOR
    return np.any([gammaincc(shape, ratio * rate) > chance for ratio, chance in REVIEW.items()], axis=0)


class Srtr(Standard):
    def columns(self, observed: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
        shape, rate = observed + PRIOR, expected + PRIOR
        score = _score(shape[:, None], rate[:, None])
        return {
            "ratio": shape / rate,
            "lower": gammaincinv(shape, TAIL) / rate,
            "upper": gammaincinv(shape, 1 - TAIL) / rate,
            "tier": 1 + np.searchsorted(CUTS, score, "right"),
            "score": score,
        }


def _score(shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The posterior mean of 1/(1 + ratio¹⁰), by the trapezoid rule on the log scale."""
    logs = digamma(shape) + np.sqrt(polygamma(1, shape)) * GRID
    height = shape * logs - np.exp(logs)
    density = np.exp(height - height.max(axis=1, keepdims=True))
    return (density * expit(-STEEPNESS * (logs - np.log(rate)))).sum(axis=1) / density.sum(axis=1)


def learn(observed: np.ndarray, expected: np.ndarray) -> Standard:
    standard = Srtr()
    passed = int((meets_review(observed, expected) & (standard.side(observed, expected) == 0)).sum())
    if passed:
        text = f"SRTR's criterion for review is met by {count(passed, 'provider')} whose interval includes 1."
        standard.notes = (Note(f'{text} To band by that criterion, set rule = "srtr_review".'),)
    return standard
