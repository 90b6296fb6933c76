"""The chance that a provider's true result is in the lowest or the highest fifth.

Counting how often a provider lands there in bootstrap draws takes every estimate at its word, and gives
chances near 1 among identical providers. Here true results come from one normal law whose spread is learnt
from the data, under a flat prior, so that such providers all get about a fifth.
"""

import numpy as np

from casemix.methods.compare.evidence import Evidence
from casemix.methods.compare.flags import left_about_mean
from casemix.methods.core.parallel import generator

BATCHES, BATCH = 10, 200
STREAM = (4,)


def chances(evidence: Evidence, shrunk: bool, seed: int) -> np.ndarray:
    """(2, providers). `shrunk` says that the estimates are already posterior means."""
    total, covariance = len(evidence.estimate), evidence.covariance
    if total == 1:
        return np.full((2, 1), np.nan)
    floor = 1e-12 * covariance.variances.max() + 1e-100
    # Error that all providers share moves no rank.
    variance = covariance.about_mean(evidence.shares)
    variance /= left_about_mean(covariance.variances + floor, evidence.shares)
    if not shrunk:
        variance += evidence.doubt**2 + np.ptp(evidence.readings, axis=0) ** 2
    # Draws are dealt in order of value, so that providers' names change nothing.
    order = np.lexsort([variance, evidence.estimate])
    values, variance = evidence.estimate[order] - evidence.average, variance[order] + floor
    spreads, centres, precisions, posterior = _population(values, variance)
    fifth, counts = max(1, round(total / 5)), np.zeros((2, total))
    for batch in range(BATCHES):
        rng = generator(seed, batch, STREAM)
        pick = rng.choice(len(spreads), (BATCH, 1), p=posterior)
        centre = centres[pick] + rng.standard_normal((BATCH, 1)) / np.sqrt(precisions[pick])
        trust = 1.0 if shrunk else spreads[pick] / (spreads[pick] + variance)
        truth = trust * (values - centre) + np.sqrt(trust * variance) * rng.standard_normal((BATCH, total))
        for side, signed in enumerate((truth, -truth)):
            inside = np.argpartition(signed, fifth - 1, axis=1)[:, :fifth]
            counts[side] += np.bincount(inside.ravel(), minlength=total)
    return counts[:, np.argsort(order)] / (BATCHES * BATCH)


def _population(values: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
    """On a grid of between-provider variances: the mean, its precision, and the posterior."""
    steps = (np.arange(300) + 0.5) / 300
    spreads = ((4 * values.std() + np.sqrt(np.median(variance))) * steps**2) ** 2
    weights = 1 / (spreads[:, None] + variance)
    precisions = weights.sum(axis=1)
    centres = weights @ values / precisions
    misfit = (weights * (values - centres[:, None]) ** 2 - np.log(weights)).sum(axis=1) + np.log(precisions)
    posterior = steps * np.exp((misfit.min() - misfit) / 2)
    return spreads, centres, precisions, posterior / posterior.sum()
