"""The smallest tolerance at which a provider can reach the target.

That is min over weights of max |Σwx − t|: the value of a zero-sum game between patients and signed columns.
A dense simplex tableau finds it in microseconds, where a call to a general solver takes milliseconds.
"""

import numpy as np

from casemix.methods.numerics.weights.compiler import entry

PIVOT = 1e-9


def closest(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `gaps` (columns × patients, x − target), the closest weights and the direction that separates.

    The caller checks that their bounds meet.
    """
    columns, n = gaps.shape
    rows = 2 * columns
    # With every payoff made positive, the game is: maximise Σv subject to payoff·v ≤ 1 and v ≥ 0.
    table, shift = np.empty((rows + 1, n + 1)), 1 + np.abs(gaps).max(initial=0)
    table[:columns, :n], table[columns:rows, :n] = shift + gaps, shift - gaps
    # Slightly unequal bounds keep ties, which indicators make common, from cycling.
    table[:rows, n] = 1 + 1e-12 * (np.arange(rows) * 0.6180339887498949 % 1)
    table[rows, :n], table[rows, n] = -1, 0
    labels = np.arange(n + rows, dtype=np.int64)
    _pivot(table, labels)
    primal, dual = np.zeros((2, n + rows))
    primal[labels[n:]], dual[labels[:n]] = np.maximum(table[:rows, n], 0), table[rows, :n]
    return primal[:n] / (primal[:n].sum() or np.nan), dual[n + columns :] - dual[n : n + columns]


@entry
def _pivot(table: np.ndarray, labels: np.ndarray) -> None:
    rows, n = table.shape[0] - 1, table.shape[1] - 1
    for _ in range(50 * rows):
        enter, leave, steepest, least = -1, -1, -1e-13, np.inf
        for i in range(n):
            if table[rows, i] < steepest:
                enter, steepest = i, table[rows, i]
        for row in range(rows):
            ratio = table[row, n] / table[row, enter]
            if (table[row, enter] > PIVOT) & (ratio < least):
                leave, least = row, ratio
        if (enter < 0) | (leave < 0):
            break
        inverse = 1.0 / table[leave, enter]
        table[leave, enter] = 1.0
        for i in range(n + 1):
            table[leave, i] *= inverse
        for row in range(rows + 1):
            factor = table[row, enter]
            if (row != leave) & (factor != 0.0):
                table[row, enter] = 0.0
                for i in range(n + 1):
                    table[row, i] -= factor * table[leave, i]
        labels[enter], labels[n + leave] = labels[n + leave], labels[enter]
