"""Equation (8) of the paper: a random intercept for each provider, correlated with random group slopes."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from casemix.methods.core import Family
from casemix.methods.decomposition.cells import CellModel, Noise, square_root
from casemix.methods.decomposition.sample import Sample
from casemix.methods.numerics.logistic import fit_logistic, losses
from casemix.methods.numerics.mixed import Mixed, fit_mixed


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
    def noise(self) -> Noise:
        """The posterior's spread about the predictions, with the variances held at their estimates."""
        design, root = self._design, square_root(self.fit.covariance)
        groups = len(design)
        levels = design @ (root[:groups] - self.fit.pull @ root)
        own = square_root(design @ self.fit.mode_covariances @ design.T)
        return Noise(own, levels.T, root[groups:].T, np.zeros((groups, len(own))))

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


def fit_random_levels(sample: Sample, group_slopes: bool = True) -> MixedFit:
    slopes = sample.indicators if group_slopes else None
    fit = fit_mixed(sample.family.link, _fixed_part(sample), sample.y, sample.providers, slopes)
    return MixedFit(fit, sample.family)


def likelihood_ratio_tests(sample: Sample, fitted: MixedFit) -> tuple[float, float]:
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


def _fixed_part(sample: Sample) -> np.ndarray:
    return np.column_stack([sample.indicators, sample.x])
