"""Equation (7) of the paper: a free level for each provider and group."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.decomposition.cells import CellModel, Noise, square_root
from casemix.methods.decomposition.sample import Sample
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.logistic import fit_provider_logistic

# Stands for the infinite log-odds of a cell with no events, or only events.
CERTAIN = 500.0


@dataclass(frozen=True)
class FixedFit:
    model: CellModel
    noise: Noise
    freedom: int
    converged: bool

    def draw(self, rng: np.random.Generator) -> CellModel:
        levels, slopes = self.noise.draw(rng)
        residual = self.model.residual
        if residual is not None:
            residual *= self.freedom / rng.chisquare(self.freedom)
        return CellModel(self.model.levels + levels, self.model.slopes + slopes, residual)


def fit_fixed(sample: Sample) -> FixedFit:
    """A cell with no patients has no interaction: it takes its provider's effect plus its group's."""
    x, y, groups = sample.x, sample.y, sample.cells
    sizes, means, linear = groups.sizes, groups.means(y), sample.family.link.linear
    if not linear:
        fit = fit_provider_logistic(x, y, groups)
        levels, slopes, root, centres = fit.intercepts, fit.slopes, fit.root, fit.centres
        information, residual, converged = fit.information, None, fit.converged
        # A cell's own fitted rate understates its variance, by the usual n − 1 for n.
        variances = sizes / np.maximum(sizes - 1, 1) / information
    else:
        centres = groups.means(x)
        within, deviations = groups.centred(x), groups.centred(y)
        root = split_directions(within.T @ within, len(y))[0]
        slopes = root @ (root.T @ (deviations @ within))
        levels, information, converged = means - centres @ slopes, sizes, True
    freedom = max(len(y) - len(sizes) - root.shape[1], 1)
    if linear:
        residual = float(((deviations - within @ slopes) ** 2).sum() / freedom)
        root, variances = root * np.sqrt(residual), residual / sizes

    def grid(values: np.ndarray) -> np.ndarray:
        full = np.zeros((*sample.sizes.shape, *values.shape[1:]))
        full[sample.sizes > 0] = values
        return full

    fill, group_effects = _additive(grid(levels), grid(information))
    filled = np.einsum("azk,ak->az", fill, grid(levels) - group_effects) + group_effects
    lone = np.zeros(sample.sizes.shape)
    if not linear:
        filled = np.where(grid(fit.firth), grid(CERTAIN * (2 * means - 1)), filled)
        # One patient says nothing of their own variance, so the larger cells lend theirs.
        lone[sample.sizes == 1] = np.sqrt(information[sizes > 1].sum() / max((sizes - 1).sum(), 1))
    root = square_root(root @ root.T)
    noise = Noise(fill * grid(np.sqrt(variances))[:, None, :], -(fill @ grid(centres @ root)).T, root, lone.T)
    return FixedFit(CellModel(np.ascontiguousarray(filled.T), slopes, residual), noise, freedom, converged)


def _additive(levels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares of (providers, groups) levels on providers and groups.

    Gives, for each provider, the map that keeps its own cells and fills its empty ones with their mean;
    and the group effects, which are to be taken out before that map and put back after.
    """
    shares = weights / weights.sum(axis=1, keepdims=True)
    within = levels - (shares * levels).sum(axis=1, keepdims=True)
    root = split_directions(np.diag(weights.sum(axis=0)) - weights.T @ shares, weights.size)[0]
    fill = np.where(weights[:, :, None] > 0, np.eye(weights.shape[1]), shares[:, None, :])
    return fill, root @ root.T @ (weights * within).sum(axis=0)
