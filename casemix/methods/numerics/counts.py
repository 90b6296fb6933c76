"""Poisson and negative binomial regression with an exposure, and a level for each provider."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from casemix.methods.core import Cohort, Groups, Outcome
from casemix.methods.numerics.design import RIDGE, Absorbed, Within, descend, relative_risks, split_directions

# Outside these, alpha is no different from zero, or from the data having no mean to speak of.
ALPHAS = (1e-6, 1e4)


@dataclass(frozen=True)
class Counts:
    """Events with mean μ = exposure × exp(score) and variance μ + alpha × μ². Poisson if alpha is 0."""

    events: np.ndarray
    exposure: np.ndarray
    alpha: float = 0.0

    @classmethod
    def of(cls, outcome: Outcome, alpha: float = 0.0) -> Self:
        return cls(outcome.events, outcome.sizes, alpha)

    def means(self, score: np.ndarray) -> np.ndarray:
        return self.exposure * relative_risks(score)

    def losses(self, score: np.ndarray) -> np.ndarray:
        """Each patient's negative log-likelihood, less terms that are free of the score."""
        means = self.means(score)
        paid = (self.events + 1 / self.alpha) * np.log1p(self.alpha * means) if self.alpha else means
        return paid - self.events * score

    def derivatives(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minus the first derivative of the loss, the second, and the third."""
        means = self.means(score)
        extra = 1 + self.alpha * means
        curvature = means * (1 + self.alpha * self.events) / extra**2
        return (self.events - means) / extra, curvature, curvature * (2 - extra) / extra

    def floored(self, score: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.maximum(self.derivatives(score)[1], 1e-8)


@dataclass(frozen=True)
class CountModel:
    """log(mean / exposure) = levels[provider] + x @ slopes. A level is −inf with no events.

    expected  (patients,) the mean at level 0
    alpha     1/theta in R's glm.nb
    scale     what Pearson's statistic finds beyond that; never under 1
    """

    slopes: np.ndarray
    levels: np.ndarray
    unknown: np.ndarray
    expected: np.ndarray
    alpha: float
    scale: float
    converged: bool

    def dispersion(self, means: np.ndarray) -> np.ndarray:
        """The variance of a count over its mean."""
        return self.scale * (1 + self.alpha * means)


def fit_counts(x: np.ndarray, counts: Counts, groups: Groups | None, overdispersed: bool) -> CountModel:
    """Maximum likelihood, of alpha too if `overdispersed`. With no `groups` there is one level."""
    groups = groups or Groups.of_sizes(np.array([len(x)]))
    events, observed = counts.events, groups.sums(counts.events)
    within, rows = Within.of(x, groups, events), groups.spread(observed > 0)
    columns, exposure = within.columns, counts.exposure * rows
    at = np.append(np.log((observed + 0.5) / groups.sums(counts.exposure)), np.zeros(columns.shape[1]))
    alpha = 0.0
    for _ in range(50):
        at, means, converged = _descend(columns, Counts(events, exposure, alpha), groups, at)
        better = _likeliest_alpha(events[rows], means[rows]) if overdispersed else 0.0
        if abs(better - alpha) <= 1e-8 * alpha:
            break
        alpha = better
    freedom = rows.sum() - (observed > 0).sum() - columns.shape[1]
    # Events that were all but ruled out would swamp the statistic.
    pearson = ((events - means) ** 2 / np.maximum(means + alpha * means**2, 0.01 * means.mean())).sum()
    slopes = within.back @ at[len(groups) :]
    levels = np.where(observed > 0, at[: len(groups)] - groups.means(x) @ slopes, -np.inf)
    scale = max(1.0, pearson / freedom) if freedom > 0 else 1.0
    return CountModel(slopes, levels, within.unknown, counts.means(x @ slopes), alpha, scale, converged)


def within_providers(cohort: Cohort, outcome: Outcome) -> CountModel:
    """The negative binomial model with providers' levels, which measures overdispersion within them."""
    counts = Counts.of(outcome)
    key = counts.events.tobytes(), counts.exposure.tobytes()
    return cohort.remembered("counts", key, lambda: fit_counts(cohort.x, counts, cohort.groups, True))


def slope_errors(cohort: Cohort, model: CountModel, noise: CountModel) -> tuple[np.ndarray, np.ndarray]:
    """The case mix at which each provider's level is best known, and a root of the slopes' covariance.

    The counts are taken to vary as `noise` says, whatever `model` assumed.
    """
    groups, means = cohort.groups, model.expected * cohort.spread(np.exp(model.levels))
    weights = means / (1 + model.alpha * means)
    # With no events a provider has no weight in the fit, and its case mix is that of its expected events.
    centres = Absorbed.of(cohort.x, np.where(means > 0, weights, model.expected), groups).centres
    root = split_directions(Absorbed.of(cohort.x, weights, groups).reduced, 1000 * len(means))[0]
    columns = (cohort.x - groups.spread(centres)) @ root
    variances = weights * noise.dispersion(means) / (1 + model.alpha * means)
    return centres, root @ np.linalg.cholesky(
        (columns.T * variances) @ columns + RIDGE * np.eye(root.shape[1])
    )


def _descend(
    columns: np.ndarray, counts: Counts, groups: Groups, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    def scores(at: np.ndarray) -> np.ndarray:
        return groups.spread(at[: len(groups)]) + columns @ at[len(groups) :]

    def newton(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, curvature, _ = counts.derivatives(scores(at))
        gradient = np.concatenate([groups.sums(residual), residual @ columns]) - RIDGE * (at - start)
        return Absorbed.of(columns, curvature, groups).solve(gradient), gradient

    found, converged = descend(
        lambda at: counts.losses(scores(at)).sum() + RIDGE * ((at - start) ** 2).sum() / 2, newton, start
    )
    return found, counts.means(scores(found)), converged


def _likeliest_alpha(events: np.ndarray, means: np.ndarray) -> float:
    values, times = np.unique(events, return_counts=True)

    def slope(log_theta: float) -> float:
        theta = np.exp(log_theta)
        gammas = times @ (digamma(values + theta) - digamma(theta))
        return float(gammas + ((means - events) / (theta + means) - np.log1p(means / theta)).sum())

    # Alpha has the units of one over a count, so large counts need a smaller one.
    low, high = -np.log(ALPHAS[1]), -np.log(ALPHAS[0] / max(1.0, means.mean() / 100))
    if ((events - means) ** 2 - events).sum() <= 0 or slope(high) >= 0:
        return 0.0
    return ALPHAS[1] if slope(low) <= 0 else float(np.exp(-brentq(slope, low, high, xtol=1e-10)))
