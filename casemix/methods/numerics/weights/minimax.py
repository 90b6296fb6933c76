"""The smallest tolerance at which a provider can reach the target.

That is min over weights of max |Σwx − t|: the value of a zero-sum game between patients and signed columns.
A dense simplex tableau finds it in microseconds, where a call to a general solver takes milliseconds.
"""

import numpy as np

from casemix.methods.numerics.weights.dense import kernel

PIVOT = 1e-9


@kernel
def play(a: np.ndarray, weights: np.ndarray, theta: np.ndarray) -> None:
    """Fill in the closest weights and the separating direction. The caller checks that their bounds meet."""
    columns, n = a.shape[0] - 1, a.shape[1]
    rows = 2 * columns
    # With every payoff made positive, the game is: maximise Σv subject to payoff·v ≤ 1 and v ≥ 0.
    shift = 1.0
    for k in range(columns):
        for i in range(n):
            shift = max(shift, 1.0 + abs(a[k + 1, i]))
    table = np.empty((rows + 1, n + 1))
    labels = np.empty(n + rows, np.int64)
    for i in range(n + rows):
        labels[i] = i
    for k in range(columns):
        for i in range(n):
            table[2 * k, i] = shift + a[k + 1, i]
            table[2 * k + 1, i] = shift - a[k + 1, i]
    for row in range(rows):
        # Slightly unequal bounds keep ties, which indicators make common, from cycling.
        table[row, n] = 1.0 + 1e-12 * ((row * 0.6180339887498949) % 1.0)
    for i in range(n):
        table[rows, i] = -1.0
    table[rows, n] = 0.0
    for _ in range(50 * rows):
        enter = 0
        for i in range(n):
            if table[rows, i] < table[rows, enter]:
                enter = i
        if table[rows, enter] > -1e-13:
            break
        leave, least = -1, np.inf
        for row in range(rows):
            if table[row, enter] > PIVOT and table[row, n] / table[row, enter] < least:
                leave, least = row, table[row, n] / table[row, enter]
        if leave < 0:
            break
        inverse = 1.0 / table[leave, enter]
        table[leave, enter] = 1.0
        for i in range(n + 1):
            table[leave, i] *= inverse
        for row in range(rows + 1):
            factor = table[row, enter]
            if row != leave and factor != 0.0:
                table[row, enter] = 0.0
                for i in range(n + 1):
                    table[row, i] -= factor * table[leave, i]
        labels[enter], labels[n + leave] = labels[n + leave], labels[enter]
    total = 0.0
    for i in range(n):
        weights[i] = 0.0
    for row in range(rows):
        if labels[n + row] < n:
            weights[labels[n + row]] = max(table[row, n], 0.0)
            total += max(table[row, n], 0.0)
    for k in range(columns + 1):
        theta[k] = 0.0
    for i in range(n):
        weights[i] /= total
        row = labels[i] - n
        if row >= 0:
            theta[1 + row // 2] += table[rows, i] * (1.0 if row % 2 else -1.0)
