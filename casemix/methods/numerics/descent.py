"""Damped Newton for smooth convex losses."""

from collections.abc import Callable

import numpy as np

MAX_STEPS = 100


def descend(
    loss: Callable[[np.ndarray], float],
    newton: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    at: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """Newton's method with step halving. `newton` gives the step and the downhill gradient."""
    value = loss(at)
    for _ in range(MAX_STEPS):
        step, gradient = newton(at)
        if step @ gradient < 1e-9:
            return at + step, True
        for _ in range(40):
            if (trial := loss(at + step)) <= value + 1e-12 * abs(value):
                break
            step = step / 2
        at, value = at + step, trial
    return at, False
