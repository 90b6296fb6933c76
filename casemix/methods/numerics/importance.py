"""A weighted sample from a smooth posterior in a few dimensions, the same every time.

Densities take (points, dimensions) and give (points,), so that each step is one call.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, ndtri, softmax

Density = Callable[[np.ndarray], np.ndarray]
# Of the Student proposal, whose tails must be longer than the posterior's.
FREEDOM = 6
ROUNDS = 3


def mode(density: Density, centre: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The peak and a root of the covariance there, by Newton's method with differences of scale `root`."""
    size, step = len(centre), 0.2
    eye, (first, second) = np.eye(size), np.triu_indices(size, 1)
    stencil = step * np.vstack([np.zeros(size), eye, -eye, eye[first] + eye[second]])
    lengths = 2.0 ** np.arange(2, -8, -1)
    for _ in range(60):
        middle, up, down, pairs = np.split(density(centre + stencil @ root.T), [1, 1 + size, 1 + 2 * size])
        hessian = np.diag(up + down - 2 * middle)
        hessian[first, second] = hessian[second, first] = pairs - up[first] - up[second] + middle
        values, vectors = np.linalg.eigh(-hessian / step**2)
        # A flat or rising direction may widen only so much at a time. The root is the symmetric one, since
        # eigenvectors can flip with a rounding error, and would turn the sample with them.
        turn = vectors / np.sqrt(np.maximum(np.abs(values), 0.25)) @ vectors.T
        slope, root = turn.T @ (up - down) / (2 * step), root @ turn
        trials = centre + np.outer(lengths, root @ slope)
        found = np.nan_to_num(density(trials), nan=-np.inf)
        if found.max() > middle[0]:
            centre = trials[found.argmax()]
        if found.max() < middle[0] + 0.02 and np.abs(np.log(np.abs(values) + 1e-9)).max() < 1:
            break
    return centre, root


def sample(
    density: Density, centre: np.ndarray, root: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points and their weights. `size` is a power of 2; `centre` and `root` guess at the shape."""
    from scipy.stats import qmc  # slow to import

    uniform = qmc.Sobol(len(centre) + 1, seed=0).random(size).clip(1e-9, 1 - 1e-9)
    standard = ndtri(uniform[:, 1:]) / np.sqrt(chdtri(FREEDOM, uniform[:, :1]) / FREEDOM)
    proposal = -(FREEDOM + len(centre)) / 2 * np.log1p((standard**2).sum(axis=1) / FREEDOM)
    for _ in range(ROUNDS):
        points = centre + standard @ root.T
        weights = softmax(np.nan_to_num(density(points), nan=-np.inf) - proposal)
        # The new shape is trusted as far as enough points carry weight.
        trust = 1 / (1 + 3 * len(centre) * weights @ weights)
        mean = weights @ points
        covariance = trust * ((points - mean).T * weights) @ (points - mean) + (1 - trust) * root @ root.T
        centre, root = centre + trust * (mean - centre), np.linalg.cholesky(covariance)
    return points, weights
