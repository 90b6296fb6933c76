"""Mid-p scores against the scatter of ordinary providers (Kalbfleisch and Wolfe; Hartman et al.).

If sound providers' log ratios have a mean `centre` and a variance `tau2`, the score of one with E expected
events is about normal, with mean centre·√E and variance chance + tau2·E. `chance` is 1 for Poisson counts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammainc, gammaincc, ndtr, ndtri

from casemix.methods.compare.rules.standard import Standard, Z
from casemix.methods.core import Note

FEWEST_PROVIDERS, FEW_PROVIDERS = 10, 50
# Providers beyond this many standard deviations have no say in the null.
WINDOW = 2.5
ROUNDS = 3
# How far the logarithm of `chance` is expected to stray from 0. Events that are not rare bring it below 1.
CHANCE_SD = 0.25
START_FREEDOM = 4
# Student's t with that freedom, fitted to normal scores, has this share of their variance as its scale.
START_SHARE = 0.68


def mid_p_scores(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The normal quantile of P(fewer) + P(as many)/2."""
    some, events = observed > 0, np.where(observed > 0, observed, 1)
    below = (np.where(some, gammaincc(events, expected), 0) + gammaincc(observed + 1, expected)) / 2
    above = (np.where(some, gammainc(events, expected), 1) + gammainc(observed + 1, expected)) / 2
    z = np.where(below < above, ndtri(below), -ndtri(above))
    # Where a tail underflows, the signed root of the deviance is the same to several digits.
    deviance = 2 * (observed * np.log(events / expected) - observed + expected)
    return np.where(np.isfinite(z), z, np.sign(observed - expected) * np.sqrt(np.abs(deviance)))


@dataclass(frozen=True)
class EmpiricalNull(Standard):
    centre: float = 0.0
    chance: float = 1.0
    tau2: float = 0.0
    notes: tuple[Note, ...] = ()
    pooled = True

    @property
    def parameters(self) -> dict[str, float]:
        return {"centre": self.centre, "chance": self.chance, "tau2": self.tau2}

    def scores(self, observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Standard normal among ordinary providers."""
        z = mid_p_scores(observed, expected * np.exp(self.centre))
        return z / np.sqrt(self.chance + self.tau2 * expected)

    def side(self, observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        z = self.scores(observed, expected)
        return (z > Z).astype(int) - (z < -Z)

    def columns(self, observed: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
        z, (lower, upper) = self.scores(observed, expected), self.funnel(expected)
        return {"ratio": observed / expected, "lower": lower, "upper": upper, "z": z}


def learn(observed: np.ndarray, expected: np.ndarray) -> Standard:
    if len(observed) < FEWEST_PROVIDERS:
        text = (
            f"An empirical null needs {FEWEST_PROVIDERS} providers or more, so these are tested against "
            "Poisson chance alone."
        )
        return EmpiricalNull(notes=(Note(text, warning=True),))
    order = np.lexsort([observed, expected])
    observed, expected = observed[order], expected[order]
    level = float(np.log((observed.sum() + 0.5) / (expected.sum() + 0.5)))
    typical = float(np.median(expected))
    # Scores are linear in the centre only near it, so they are taken again as it moves.
    scores, size = mid_p_scores(observed, expected * np.exp(level)), expected / typical
    at = _fit(scores, size, np.array([0.0, 0.0, np.median(scores**2)]), None)
    at = np.array([at[0], at[1], (at[2] + np.exp(at[1])) / START_SHARE - np.exp(at[1])])
    for _ in range(ROUNDS):
        level += at[0] / np.sqrt(typical * np.exp(level))
        scores, at[0] = mid_p_scores(observed, expected * np.exp(level)), 0.0
        at = _fit(scores, size, at, WINDOW * np.sqrt(np.exp(at[1]) + at[2] * size))
    level += at[0] / np.sqrt(typical * np.exp(level))
    text = f"With under {FEW_PROVIDERS} providers, the empirical null is poorly estimated."
    notes = (Note(text, warning=True),) if len(observed) < FEW_PROVIDERS else ()
    return EmpiricalNull(float(level), float(np.exp(at[1])), float(at[2] / typical), notes)


def _fit(scores: np.ndarray, size: np.ndarray, start: np.ndarray, reach: np.ndarray | None) -> np.ndarray:
    """The mean, log `chance` and added variance at a size of 1.

    Those of a normal truncated at ±`reach` or, for a start that outliers cannot drag, of Student's t.
    """
    inside = np.ones(len(scores), bool) if reach is None else np.abs(scores) < reach
    if not inside.any():
        return start
    z, size = scores[inside], size[inside]

    def loss(at: np.ndarray) -> float:
        mean, sd = at[0] * np.sqrt(size), np.sqrt(np.exp(at[1]) + at[2] * size)
        squares, prior = ((z - mean) / sd) ** 2, (at[1] / CHANCE_SD) ** 2 / 2
        if reach is None:
            return (np.log(sd) + (START_FREEDOM + 1) / 2 * np.log1p(squares / START_FREEDOM)).sum() + prior
        held = ndtr((reach[inside] - mean) / sd) - ndtr((-reach[inside] - mean) / sd)
        # The rest are outliers, or ordinary providers in the tails. Too few of them shows too wide a null.
        share = min(1.0, inside.mean() / held.mean())
        rest = (~inside).sum() * np.log(max(1 - share * held.mean(), 1e-300)) + len(z) * np.log(share)
        return (np.log(sd) + squares / 2).sum() - rest + prior

    bounds = [(None, None), (-1.5, 3.0), (0.0, None)]
    return minimize(loss, start, method="L-BFGS-B", bounds=bounds).x
