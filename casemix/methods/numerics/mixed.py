"""Linear, logistic and count models with correlated provider effects, in time linear in providers.

The linear predictor is (1, x) @ coefficients + (1, slopes) @ effects[provider]. Columns given as `slopes`
belong in x too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import minimize

from casemix.methods.core import Groups, Link
from casemix.methods.numerics.counts import Counts, fit_counts
from casemix.methods.numerics.design import Orthonormal, covariance_root, orthonormal
from casemix.methods.numerics.logistic import fit_logistic
from casemix.methods.numerics.random_effects import (
    Conditional,
    Laplace,
    Observations,
    Sums,
    Trials,
    by_provider,
    pack,
    unpack,
)

# Relative to the residual, a standard deviation below this is the optimiser's way of saying zero.
BOUNDARY = 1e-4


@dataclass(frozen=True)
class MixedDraw:
    """coefficients (1 + columns,), effects (providers, q), effect_covariance (q, q)."""

    coefficients: np.ndarray
    effects: np.ndarray
    effect_covariance: np.ndarray
    residual_variance: float


@dataclass(frozen=True)
class MixedPosterior:
    """The fit on orthonormal columns, and the way back. It holds no patient's row."""

    sums: Sums
    entries: np.ndarray
    fixed_back: np.ndarray
    random_back: np.ndarray
    offset: np.ndarray

    @cached_property
    def given(self) -> Conditional:
        return self.sums.given(unpack(self.entries))

    @cached_property
    def spread(self) -> np.ndarray:
        return self.sums.spread(self.entries)

    def draw(self, rng: np.random.Generator, vary_covariance: bool) -> MixedDraw:
        factor, given = unpack(self.entries), self.given
        if vary_covariance:
            factor = unpack(self.entries + self.spread @ rng.standard_normal(len(self.entries)))
            given = self.sums.given(factor)
        variance = self.sums.variance(given)
        if vary_covariance and self.sums.freedom is not None:
            variance *= self.sums.freedom / rng.chisquare(self.sums.freedom)
        shift = covariance_root(given.information) @ rng.standard_normal(len(given.coefficients))
        own = np.einsum("jab,jb->ja", given.root, rng.standard_normal(given.modes.shape))
        return MixedDraw(
            self.offset + self.fixed_back @ (given.coefficients + np.sqrt(variance) * shift),
            (given.modes + np.sqrt(variance) * (own - given.pull @ shift)) @ self.random_back.T,
            variance * self.random_back @ factor @ factor.T @ self.random_back.T,
            variance,
        )


@dataclass(frozen=True)
class Mixed:
    """coefficients       (1 + columns,), the intercept first, with their `covariance`
    effect_covariance  (q, q) of the provider effects, the intercept first
    modes              (providers, q) the predicted effects
    mode_covariances   (providers, q, q) given the coefficients, as lme4's condVar
    pull               (providers, q, 1 + columns) how far the modes fall for a unit rise in a coefficient
    residual_variance  1 in a logistic model
    deviance           −2 log-likelihood (Laplace's, if logistic), or the REML criterion
    boundary           some combination of the effects has no variance
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    effect_covariance: np.ndarray
    modes: np.ndarray
    mode_covariances: np.ndarray
    pull: np.ndarray
    residual_variance: float
    deviance: float
    boundary: bool
    converged: bool
    posterior: MixedPosterior

    def draw(self, rng: np.random.Generator, vary_covariance: bool = True) -> MixedDraw:
        """One joint draw from the approximate posterior.

        The variances are drawn first, so that effects vary even where their variance is estimated as zero.
        `vary_covariance=False` holds them at their estimates.
        """
        return self.posterior.draw(rng, vary_covariance)

    def intercept_errors(self, loadings: np.ndarray) -> np.ndarray:
        """The root mean squared error of each provider's intercept effect + loadings[j] @ coefficients.

        For a model with no random slopes. As in `draw`, it allows for error in the intercepts' variance.
        """
        posterior, total = self.posterior, np.zeros(len(loadings))
        loadings = loadings @ posterior.fixed_back
        for node, weight in zip(*hermegauss(9), strict=True):
            given = posterior.sums.given(unpack(posterior.entries + node * posterior.spread[0]))
            moved = (given.modes - posterior.given.modes)[:, 0]
            moved += loadings @ (given.coefficients - posterior.given.coefficients)
            shared = (((loadings - given.pull[:, 0]) @ covariance_root(given.information)) ** 2).sum(axis=1)
            total += weight * (
                moved**2 + posterior.sums.variance(given) * (given.root[:, 0, 0] ** 2 + shared)
            )
        return np.sqrt(total / np.sqrt(2 * np.pi))


def fit_mixed(
    link: Link, x: np.ndarray, y: np.ndarray, groups: Groups, slopes: np.ndarray | None = None
) -> Mixed:
    return (fit_linear_mixed if link.linear else fit_logistic_mixed)(x, y, groups, slopes)


def fit_linear_mixed(
    x: np.ndarray, y: np.ndarray, groups: Groups, slopes: np.ndarray | None = None, *, reml: bool = True
) -> Mixed:
    fixed, random = _bases(x, slopes)
    columns, z = fixed.columns, random.columns
    # Least squares is taken out first, so that the sums lose nothing to cancellation.
    ordinary = y @ columns / len(y)
    rest = y - columns @ ordinary
    sums = Sums(
        columns.T @ columns,
        rest @ columns,
        float(rest @ rest),
        by_provider(z, z, groups),
        by_provider(z, columns, groups),
        groups.sums(z * rest[:, None]),
        max(len(y) - reml * columns.shape[1], 1),
        reml,
    )
    # The likelihood can have a second peak at zero, so the search starts from the best of a wide range.
    candidates = [pack(size * np.eye(z.shape[1])) for size in 3.0 ** np.arange(-3, 6)]
    start = min(candidates, key=lambda entries: sums.deviance(entries)[0])
    scale = np.eye(len(start)) * max(start[0], 0.2) / np.sqrt(len(groups) + 1)
    entries, deviance, converged = _minimise(sums.deviance, start, scale)
    if reml and fixed.back.shape[0] == fixed.back.shape[1]:
        deviance -= 2 * np.linalg.slogdet(fixed.back)[1]
    posterior = MixedPosterior(sums, _snapped(entries), fixed.back, random.back, fixed.back @ ordinary)
    return _summary(posterior, deviance, converged)


def fit_logistic_mixed(
    x: np.ndarray, y: np.ndarray, groups: Groups, slopes: np.ndarray | None = None
) -> Mixed:
    fixed, random = _bases(x, slopes)
    return _by_laplace(fixed, random, Trials(y), groups, fit_logistic(fixed.columns[:, 1:], y).coefficients)


def fit_count_mixed(x: np.ndarray, counts: Counts, groups: Groups) -> Mixed:
    fixed, random = _bases(x, None)
    plain = fit_counts(fixed.columns[:, 1:], counts, None, overdispersed=False)
    return _by_laplace(fixed, random, counts, groups, np.append(plain.levels, plain.slopes))


def _by_laplace(
    fixed: Orthonormal, random: Orthonormal, y: Observations, groups: Groups, guess: np.ndarray
) -> Mixed:
    """Maximise Laplace's approximation over coefficients and variances together, as lme4::glmer does."""
    laplace = Laplace(fixed.columns, random.columns, y, groups)
    size = fixed.columns.shape[1]
    entries = pack(np.diag([0.4] + [0.2] * (random.columns.shape[1] - 1)))
    start = np.concatenate([guess, entries])
    scale = np.eye(len(start)) * 0.5 / np.sqrt(len(groups) + 1)
    scale[:size, :size] = covariance_root(2 * laplace.linearised(start).given(unpack(entries)).information)
    found, deviance, converged = _minimise(laplace.deviance, start, scale)
    found[size:] = _snapped(found[size:])
    posterior = MixedPosterior(
        laplace.linearised(found), found[size:], fixed.back, random.back, fixed.back @ found[:size]
    )
    return _summary(posterior, deviance, converged)


def _bases(x: np.ndarray, slopes: np.ndarray | None) -> tuple[Orthonormal, Orthonormal]:
    return orthonormal(x), orthonormal(np.zeros((len(x), 0)) if slopes is None else slopes)


def _minimise(
    deviance: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """BFGS in coordinates where a unit is about one standard error."""

    def scaled(at: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = deviance(start + scale @ at)
        return value, gradient @ scale

    found = minimize(scaled, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": 1e-6})
    # Rounding often ends the line search first, well within a hundredth of a standard error.
    return start + scale @ found.x, float(found.fun), bool(np.abs(found.jac).max() < 1e-2)


def _snapped(entries: np.ndarray) -> np.ndarray:
    return np.where(np.abs(entries) < BOUNDARY, 0.0, entries)


def _summary(posterior: MixedPosterior, deviance: float, converged: bool) -> Mixed:
    given, fixed, random = posterior.given, posterior.fixed_back, posterior.random_back
    variance, factor = posterior.sums.variance(given), unpack(posterior.entries)
    root, effects = random @ given.root, random @ factor
    return Mixed(
        posterior.offset + fixed @ given.coefficients,
        variance * fixed @ np.linalg.solve(given.information, fixed.T),
        variance * effects @ effects.T,
        given.modes @ random.T,
        variance * root @ root.swapaxes(1, 2),
        random @ given.pull @ np.linalg.pinv(fixed),
        variance,
        deviance,
        bool(np.linalg.svd(factor, compute_uv=False).min() < 10 * BOUNDARY),
        converged,
        posterior,
    )
