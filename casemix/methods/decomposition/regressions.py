"""The outcome's two regressions, with a fixed or a random level for each provider and group."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from casemix.methods.core import Family
from casemix.methods.decomposition.sample import DecomposedPatients
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.logistic import fit_logistic, fit_provider_logistic, losses
from casemix.methods.numerics.mixed import Mixed, fit_mixed


@dataclass(frozen=True)
class CellModel:
    """link E(y) = levels[group, provider] + x @ slopes. `residual` is None for a logistic model."""

    levels: np.ndarray
    slopes: np.ndarray
    residual: float | None

    @cached_property
    def _odds_against(self) -> np.ndarray:
        return _bounded_exp(-self.levels)

    def means(self, x: np.ndarray) -> np.ndarray:
        """(patients, groups, providers)."""
        risk = (x @ self.slopes)[:, None, None]
        if self.residual is not None:
            return risk + self.levels
        # The logistic function, with no exponential for each prediction.
        odds = _bounded_exp(risk)
        denominators = odds + self._odds_against
        return np.divide(odds, denominators, out=denominators)


@dataclass(frozen=True)
class SamplingError:
    """The error of a fit, as a linear map of independent errors of variance 1.

    own     (providers, groups, groups) moves one provider's levels
    levels  (directions, groups, providers) with
    slopes  (directions, columns) the directions in which all providers move together
    lone    (groups, providers) a standard deviation on the outcome's scale, for cells fitted exactly
    """

    own: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    lone: np.ndarray

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Changes in the levels and in the slopes."""
        shared = rng.standard_normal(len(self.slopes))
        own = np.einsum("azk,ak->za", self.own, rng.standard_normal(self.own.shape[:2]))
        return own + np.tensordot(shared, self.levels, 1), shared @ self.slopes

    def errors(self, model: CellModel, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """Errors of `model.means(x)` to first order, drawn afresh for each patient.

        Signs are used rather than normal deviates because their squares do not vary (Hutchinson's estimator).
        """
        own, shared = _signs(rng, (*self.own.shape[:2], len(x))), _signs(rng, (len(x), len(self.slopes)))
        errors = np.tensordot(shared, self.levels, 1) + (self.own @ own).T
        errors += np.einsum("ik,ik->i", shared @ self.slopes, x)[:, None, None]
        if model.residual is None:
            means = model.means(x)
            errors *= means * (1 - means)
        return errors + own.T * self.lone if self.lone.any() else errors


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of a matrix or a stack. Unlike other roots it is unique, even when singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return 2.0 * rng.integers(2, size=shape, dtype=bool) - 1


def _bounded_exp(values: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(values, -600, 600))


# Stands for the infinite log-odds of a cell with no events, or only events.
CERTAIN = 500.0


@dataclass(frozen=True)
class FixedFit:
    model: CellModel
    noise: SamplingError
    freedom: int
    converged: bool

    def draw(self, rng: np.random.Generator) -> CellModel:
        levels, slopes = self.noise.draw(rng)
        residual = self.model.residual
        if residual is not None:
            residual *= self.freedom / rng.chisquare(self.freedom)
        return CellModel(self.model.levels + levels, self.model.slopes + slopes, residual)


def fit_fixed(sample: DecomposedPatients) -> FixedFit:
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
    noise = SamplingError(
        fill * grid(np.sqrt(variances))[:, None, :], -(fill @ grid(centres @ root)).T, root, lone.T
    )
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


@dataclass(frozen=True)
class MixedFit:
    """The fit's coefficients are the intercept, the groups' and then the case mix's."""

    fit: Mixed
    family: Family

    @property
    def converged(self) -> bool:
        return self.fit.converged

    @property
    def model(self) -> CellModel:
        return self._cells(self.fit.coefficients, self.fit.modes, self.fit.residual_variance)

    @property
    def noise(self) -> SamplingError:
        """The posterior's spread about the predictions, with the variances held at their estimates."""
        design, root = self._design, square_root(self.fit.covariance)
        groups = len(design)
        levels = design @ (root[:groups] - self.fit.pull @ root)
        own = square_root(design @ self.fit.mode_covariances @ design.T)
        return SamplingError(own, levels.T, root[groups:].T, np.zeros((groups, len(own))))

    def draw(self, rng: np.random.Generator) -> CellModel:
        drawn = self.fit.draw(rng)
        return self._cells(drawn.coefficients, drawn.effects, drawn.residual_variance)

    @property
    def _design(self) -> np.ndarray:
        """From an intercept and group slopes to each group's level."""
        design = np.eye(self.fit.modes.shape[1])
        design[:, 0] = 1
        return design

    def _cells(self, coefficients: np.ndarray, effects: np.ndarray, residual: float) -> CellModel:
        groups = effects.shape[1]
        levels = self._design @ (coefficients[:groups] + effects).T
        return CellModel(levels, coefficients[groups:], None if self.family.known_variance else residual)


def fit_random_levels(sample: DecomposedPatients, group_slopes: bool = True) -> MixedFit:
    slopes = sample.indicators if group_slopes else None
    fit = fit_mixed(sample.family.link, _fixed_part(sample), sample.y, sample.providers, slopes)
    return MixedFit(fit, sample.family)


def likelihood_ratio_tests(sample: DecomposedPatients, fitted: MixedFit) -> tuple[float, float]:
    """p-values for no provider effect, and for none that differs by group.

    The second ignores that variances cannot be negative, which makes it conservative.
    """
    groups = sample.sizes.shape[1]
    intercepts = fit_random_levels(sample, group_slopes=False).fit if groups > 1 else fitted.fit
    if not sample.family.link.linear:
        x = _fixed_part(sample)
        plain = fit_logistic(x, sample.y).coefficients
        gain = 2 * losses(plain[0] + x @ plain[1:], sample.y).sum() - intercepts.deviance
    else:
        sums, entries = intercepts.posterior.sums, intercepts.posterior.entries
        gain = sums.deviance(np.zeros(1))[0] - sums.deviance(entries)[0]
    main = chdtrc(1, gain) / 2 if gain > 1e-4 else 1.0
    if groups == 1:
        return float(main), np.nan
    further = max(intercepts.deviance - fitted.fit.deviance, 0)
    return float(main), float(chdtrc(groups * (groups + 1) // 2 - 1, further))


def _fixed_part(sample: DecomposedPatients) -> np.ndarray:
    return np.column_stack([sample.indicators, sample.x])
