"""Compiled loops over all patients, which the permutation test runs for each shuffle."""

import numpy as np

from casemix.methods.numerics.weights.compiler import entry


@entry
def deal(x: np.ndarray, rows: np.ndarray, starts: np.ndarray, dealt: np.ndarray, fixed: np.ndarray) -> None:
    """dealt = x[rows], and `fixed` as a cohort has it: a provider's constant columns, NaN for the others."""
    for j in range(starts.size - 1):
        first = rows[starts[j]]
        for k in range(x.shape[1]):
            fixed[j, k] = x[first, k]
        for i in range(starts[j], starts[j + 1]):
            source = rows[i]
            for k in range(x.shape[1]):
                dealt[i, k] = value = x[source, k]
                fixed[j, k] = value if value == fixed[j, k] else np.nan


@entry
def centre(
    x: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    inflation: np.ndarray,
    starts: np.ndarray,
    means: np.ndarray,
    leaning: np.ndarray,
    d: np.ndarray,
) -> None:
    """d is a patient's columns and outcome less their provider's weighted `means`.

    It gets a row only for each patient who has some weight. `leaning` gets Σw²d, and that with `inflation`.
    """
    size, row = x.shape[1], 0
    for j in range(starts.size - 1):
        for i in range(starts[j], starts[j + 1]):
            if w[i] != 0.0:
                for k in range(size):
                    means[j, k] += w[i] * x[i, k]
                means[j, size] += w[i] * y[i]
        for i in range(starts[j], starts[j + 1]):
            if w[i] != 0.0:
                for k in range(size):
                    d[row, k] = x[i, k] - means[j, k]
                d[row, size] = y[i] - means[j, size]
                for k in range(size + 1):
                    leaning[0, j, k] += w[i] * w[i] * d[row, k]
                    leaning[1, j, k] += w[i] * w[i] * inflation[i] * d[row, k]
                row += 1
