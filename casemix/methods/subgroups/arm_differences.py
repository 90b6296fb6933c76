"""Standardised differences between the arms."""

import numpy as np

from casemix.methods.subgroups.sample import Sample

# A difference below this is exact balance.
EXACT = 1e-6


def arm_means(x: np.ndarray, treated: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(2, ...) weighted means of the treated and of the controls."""
    arms = weights * np.array([treated, ~treated])
    return (arms / arms.sum(axis=1, keepdims=True)) @ x


def spreads(x: np.ndarray, treated: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Each column's standard deviation pooled over the arms, as in step 4 of the paper's Algorithm 1.

    A column that is constant within each arm takes the standard deviation of both together. One that is
    constant throughout takes infinity, so that its difference is 0.
    """
    variance = np.zeros(x.shape[1])
    for arm in (treated, ~treated):
        share = np.ones(arm.sum()) if weights is None else weights[arm]
        share, own = share / share.sum(), x[arm]
        variance += share @ (own - share @ own) ** 2 / max(1 - share @ share, 1e-12) / 2
    flat = variance < 1e-20
    variance[flat] = x[:, flat].var(axis=0)
    return np.where((x != x[0]).any(axis=0), np.sqrt(variance), np.inf)


def differences(sample: Sample, weights: np.ndarray) -> np.ndarray:
    """(groups, columns) treated minus controls, over the weighted spread. NaN for a group with one arm."""
    found = np.full((len(sample.names), sample.x.shape[1]), np.nan)
    for group in np.flatnonzero(sample.has_both_arms):
        within = sample.members[:, group]
        own = sample.x[within], sample.treated[within], weights[within]
        found[group] = np.subtract(*arm_means(*own)) / spreads(*own)
    return found
