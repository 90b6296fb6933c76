"""Equation (6) of Yu, Liu, Han and Saarela as printed, with its sums over pairs of providers."""

import numpy as np


def pairwise_terms(means, groups, providers):
    """(patients, 6), from means and P(provider) as (patients, groups, providers) and P(group)."""
    first, second = np.triu_indices(means.shape[2], 1)
    rows = []
    for m, share, chance in zip(means, groups, providers, strict=True):
        actual, anywhere = (m * chance).sum(axis=1), m @ (share @ chance)
        indirect, direct = actual - anywhere, anywhere - share @ actual
        both, gap = chance[:, first] * chance[:, second], m[:, first] - m[:, second]
        mean_both, mean_gap, squares = share @ both, share @ gap, gap**2
        rows.append(
            [
                share @ indirect**2,
                share @ direct**2,
                2 * share @ (indirect * direct),
                mean_both @ mean_gap**2,
                mean_both @ (share @ (gap - mean_gap) ** 2),
                (share @ ((both - mean_both) * (squares - share @ squares))).sum(),
            ]
        )
    return np.array(rows)
