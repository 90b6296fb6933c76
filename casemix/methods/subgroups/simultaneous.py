"""Intervals that hold for all subgroups at once, and a test that their effects are equal."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from casemix.methods.core.parallel import generator

DRAWS = 100_000


@dataclass(frozen=True)
class EqualityTest:
    """`statistic` is referred to an F distribution. All is NaN unless two subgroups can be compared."""

    subgroups: int
    statistic: float = np.nan
    df: float = np.nan
    denominator_df: float = np.nan
    p_value: float = np.nan


def correlation(covariance: np.ndarray) -> np.ndarray:
    se = np.sqrt(covariance.diagonal())
    return covariance / np.outer(se, se)


def simultaneous_level(covariance: np.ndarray, confidence: float, seed: int) -> float:
    """The level at which separate intervals all cover together with probability `confidence`.

    It comes from the largest |z|, so overlapping subgroups pay less than Bonferroni would charge.
    """
    order = np.argsort(covariance.diagonal())
    related = correlation(covariance)[np.ix_(order, order)]
    independent = confidence ** (1 / max(len(order), 1))
    if np.allclose(related, np.eye(len(order)), atol=1e-9):
        return independent
    values, vectors = np.linalg.eigh(related)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    largest = np.abs(root @ generator(seed, 0, [1]).standard_normal((len(order), DRAWS))).max(axis=0)
    # Šidák's inequality gives the bounds, which only chance in the draws could cross.
    return float(np.clip(2 * special.ndtr(np.quantile(largest, confidence)) - 1, confidence, independent))


def equality_test(
    estimate: np.ndarray, covariance: np.ndarray, df: np.ndarray, members: np.ndarray
) -> EqualityTest:
    """A Wald test with Welch's (1951) small-sample correction. `members` is (patients, subgroups).

    When two sets of subgroups each cover all patients, one effect all but follows from the others. The test
    counts only as many contrasts as the memberships leave free.
    """
    free = np.linalg.matrix_rank(members.T @ members.astype(float)) - 1 if len(estimate) else 0
    if free < 1:
        return EqualityTest(len(estimate))
    se = np.sqrt(covariance.diagonal())
    common = 1 / se / np.linalg.norm(1 / se)
    centring = np.eye(len(se)) - np.outer(common, common)
    values, vectors = np.linalg.eigh(centring @ correlation(covariance) @ centring)
    # Subgroups that differ only by patients who weigh nothing leave fewer still.
    free = min(free, int((values > 1e-9).sum()))
    if free < 1:
        return EqualityTest(len(estimate))
    wald = ((vectors[:, -free:].T @ (estimate / se)) ** 2 / values[-free:]).sum()
    noise = ((1 - common**2) ** 2 / df).sum() / (free * (free + 2))
    statistic, denominator = wald / free / (1 + 2 * (free - 1) * noise), 1 / (3 * noise)
    p_value = special.fdtrc(free, denominator, statistic)
    return EqualityTest(len(estimate), float(statistic), float(free), float(denominator), float(p_value))
