"""Turn a target into weighted patients, for the methods that need more than its means."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from casemix.methods.core import Cohort, Note, Outcome, Target
from casemix.methods.numerics.descent import descend

# Keeps the tilt finite when the means lie on the edge of what patients can give.
RIDGE = 1e-7


@dataclass(frozen=True)
class Population:
    """x is (patients, columns) on the cohort's scale, and `shares` (patients,) sum to 1."""

    x: np.ndarray
    shares: np.ndarray
    notes: tuple[Note, ...] = ()


def population(cohort: Cohort, target: Target) -> Population:
    """The target's own patients; or the cohort's, given its exact values and tilted to its other means."""
    if target.rows is not None:
        x = cohort.x if target.rows.all() else cohort.x[target.rows]
        return Population(x, np.full(target.rows.sum(), 1 / target.rows.sum()))
    exact = np.zeros(len(target.means), bool) if target.exact is None else target.exact
    if exact.all():
        return Population(target.means[None], np.ones(1))
    # Features are left out of the tilt, because their stated means need not agree with their sources'.
    loose = ~exact & np.array([not column.sources for column in cohort.coded.columns], bool)
    shares = tilt(cohort.x[:, loose], target.means[loose])
    x = np.where(exact, target.means, cohort.x + (target.means - shares @ cohort.x))
    text = (
        f"Target {target.name} has no patients of its own, and a model that is not linear needs more than "
        "means. The result is averaged over the cohort's patients, "
        + (
            "given the target's values."
            if exact.any()
            else "reweighted as little as possible to those means."
        )
    )
    return Population(x, shares, (Note(text),))


def at_risk(cohort: Cohort, target: Target, outcome: Outcome) -> Population:
    """The target's patients. For a rate, each counts by their exposure."""
    patients = population(cohort, target)
    if outcome.exposure is None or target.rows is None:
        return patients
    exposure = outcome.exposure[target.rows]
    return replace(patients, shares=exposure / exposure.sum())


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
