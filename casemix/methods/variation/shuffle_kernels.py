"""Compiled loops over all patients, which the permutation test runs for each shuffle."""

import numpy as np

from casemix.methods.numerics.weights.dense import add_gram, dot, entry, kernel


@entry
def deal(x: np.ndarray, rows: np.ndarray, starts: np.ndarray, dealt: np.ndarray, fixed: np.ndarray) -> None:
    """dealt = x[rows], and `fixed` as a cohort has it: a provider's constant columns, NaN for the others."""
    for j in range(starts.size - 1):
        for i in range(starts[j], starts[j + 1]):
            source = rows[i]
            for k in range(x.shape[1]):
                dealt[i, k] = x[source, k]
        for k in range(x.shape[1]):
            fixed[j, k] = dealt[starts[j], k]
            for i in range(starts[j] + 1, starts[j + 1]):
                if dealt[i, k] != fixed[j, k]:
                    fixed[j, k] = np.nan
                    break


@entry
def moments(
    x: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    starts: np.ndarray,
    means: np.ndarray,
    leaning: np.ndarray,
    grams: np.ndarray,
) -> None:
    """Weighted sums of d, a patient's columns and outcome less their provider's weighted `means`.

    `leaning` is each provider's Σw²d. With a = n·w and b = (ess·w)², `grams` sums ddᵀ times a, a², b and ab.
    """
    size = x.shape[1] + 1
    own = np.empty((size, size))
    for j in range(starts.size - 1):
        first, n = starts[j], starts[j + 1] - starts[j]
        weights = w[first : first + n]
        ess = 1.0 / dot(weights, weights)
        d, scaled = np.empty((size, n)), np.empty((size, n))
        for i in range(n):
            for k in range(size - 1):
                d[k, i] = x[first + i, k]
            d[size - 1, i] = y[first + i]
        for k in range(size):
            mean = dot(d[k], weights)
            means[j, k] = mean
            for i in range(n):
                d[k, i] -= mean
                scaled[k, i] = d[k, i]
        _raise_power(d, scaled, weights, own)
        _add(own, n, grams[0])
        for k in range(size):
            leaning[j, k] = dot(scaled[k], weights)
        _raise_power(d, scaled, weights, own)
        _add(own, n * n, grams[1])
        _add(own, ess**2, grams[2])
        _raise_power(d, scaled, weights, own)
        _add(own, n * ess**2, grams[3])


@kernel
def _raise_power(d: np.ndarray, scaled: np.ndarray, weights: np.ndarray, gram: np.ndarray) -> None:
    """Multiply `scaled` by the weights once more, and set gram = scaled @ dᵀ."""
    for k in range(d.shape[0]):
        for i in range(weights.size):
            scaled[k, i] *= weights[i]
    gram.fill(0.0)
    add_gram(d, scaled, weights.size, gram)


@kernel
def _add(part: np.ndarray, factor: float, total: np.ndarray) -> None:
    for k in range(part.shape[0]):
        for other in range(part.shape[1]):
            total[k, other] += factor * part[k, other]
