"""From the model to each provider's result on the target, and its error."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .model import Model
from .scales import Additive, Linked
from .shrinkage import Grid, posterior

# A large target is thinned to this many patients, or this many for each of an average provider's.
SAMPLE, SAMPLE_EACH = 2000, 10
# The prior chance that the weights find no fault in the model.
FAULTLESS = 0.9


@dataclass(frozen=True)
class Errors:
    """Normal: `own` (providers,) variances, and `shared` (providers, k) loadings from common slopes."""

    own: np.ndarray
    shared: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return self.own + (self.shared**2).sum(axis=1)


@dataclass(frozen=True)
class Prediction:
    """`free_share` is 1 where the provider's level is wholly its own, and less where it is shrunk.

    `guard_share` is the part of its weighted mean residual that was added.
    """

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    errors: Errors
    free_share: np.ndarray
    guard_share: np.ndarray

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """One joint draw of the estimates."""
        own, shared = self.errors.own, self.errors.shared
        return (
            self.estimate
            + np.sqrt(own) * rng.normal(size=len(own))
            + shared @ rng.normal(size=shared.shape[1])
        )


def predict(
    model: Model, x: np.ndarray, shares: np.ndarray, weights: np.ndarray, confidence: float
) -> Prediction:
    """The target is patients `x` in these `shares`. `weights` are the balancing weights."""
    design, scale = model.basis(x), model.scale
    quantile = stdtrit(np.minimum(scale.freedom, 1e9), (1 + confidence) / 2)
    if isinstance(scale, Additive):
        return _additive(model, scale, shares @ design, weights, quantile)
    return _linked(model, scale, *_thinned(model, scale, design, shares), weights, quantile)


def _additive(
    model: Model, scale: Additive, aim: np.ndarray, weights: np.ndarray, quantile: np.ndarray
) -> Prediction:
    solution, ones = model.solution, np.ones(len(quantile))
    centres = solution.equations.centres
    gaps = aim - centres[:, :-1]
    found = (
        centres[:, -1] + gaps @ solution.common + (gaps[:, solution.columns] * solution.slopes).sum(axis=1)
    )
    correction, added, guard_share = _guard(model, weights)
    estimate = scale.centre + scale.sd * found + correction
    errors = _errors(model, scale.sd * ones, scale.sd * np.outer(ones, aim), added)
    margin = quantile * np.sqrt(errors.variance)
    return Prediction(estimate, estimate - margin, estimate + margin, errors, ones, guard_share)


def _linked(
    model: Model,
    scale: Linked,
    design: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    quantile: np.ndarray,
) -> Prediction:
    solution, groups = model.solution, scale.groups
    scores = design @ solution.common + solution.slopes @ design[:, solution.columns].T
    free = scale.mean(scores + scale.free_levels(solution.predict(model.design))[:, None]) @ shares

    # The error is measured at the shrunk level, where it does not vanish with the events.
    means = scale.mean(scores + scale.levels[:, None])
    shrunk, gradient = means @ shares, scale.slope(means) * shares
    mass = gradient.sum(axis=1)
    correction, added, guard_share = _guard(model, weights)
    errors = _errors(model, mass, gradient @ design, added)

    # A ratio magnifies noise when the target is far sicker than the provider's patients. The level stays
    # free up to the noise that weighting those patients would have; the rest of the way, it is shrunk.
    noise = scale.sensitivity**2 / scale.weights
    allowed = np.maximum(groups.sums(weights**2 * noise), groups.sums(noise) / groups.sizes**2)
    free_share = np.sqrt(allowed / np.maximum(mass**2 / solution.equations.information, allowed))
    estimate = np.clip(shrunk + free_share * (free - shrunk) + correction, 0, scale.CEILING)
    # The interval takes no credit for that, so that it holds for an unusual provider too.
    centre = np.clip(free + correction, 0, scale.CEILING)
    lower, upper = scale.interval(centre, quantile * np.sqrt(errors.variance), shrunk)
    return Prediction(
        estimate, np.minimum(lower, estimate), np.maximum(upper, estimate), errors, free_share, guard_share
    )


def _thinned(
    model: Model, scale: Linked, design: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A sample of a large target, which keeps the cost linear in providers.

    It is evenly spaced in order of risk, denser where risk is high, and moved to the means of the whole.
    """
    size = max(SAMPLE, SAMPLE_EACH * len(scale.y) // len(scale.levels))
    if len(design) <= size:
        return design, shares
    score = design @ model.solution.common
    order, slope = np.argsort(score, kind="stable"), scale.slope(scale.mean(score + scale.levels.mean()))
    density = 1 + slope / (shares @ slope)
    # Just off the middle, so that no mark falls on the boundary between two patients.
    marks = 2 * (np.arange(size) + 1 / np.sqrt(4.1)) / size
    rows = order[np.searchsorted(np.cumsum((shares * density)[order]), marks)]
    sampled = 1 / density[rows] / (1 / density[rows]).sum()
    return design[rows] + (shares @ design - sampled @ design[rows]), sampled


def _errors(model: Model, mass: np.ndarray, totals: np.ndarray, more: np.ndarray) -> Errors:
    own, shared, imbalance = model.solution.error(mass, totals)
    return Errors(
        np.where(np.isnan(model.scale.freedom), np.nan, own + imbalance**2 @ model.doubt + more), shared
    )


def _guard(model: Model, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted mean residual as far as it is more than noise, the variance that this adds, and its share.

    Under a right model it is noise of known size. Under a wrong one it holds the bias as well, and adding all
    of it gives the doubly robust estimate.
    """
    solution, weights = model.solution, weights * model.scale.sensitivity
    groups, precision = solution.equations.groups, solution.equations.weights
    terms = weights * solution.residuals() / np.sqrt(precision)
    own, shared, _ = solution.error(groups.sums(weights), groups.sums(weights[:, None] * model.design))
    noise = groups.sums(weights**2 / precision)
    variance = noise - Errors(own, shared).variance
    telling = variance > 1e-3 * noise
    if not telling.any():
        return np.zeros(len(noise)), np.zeros(len(noise)), np.zeros(len(noise))
    # One wild outcome under a heavy weight is no evidence against the model.
    observed = np.maximum(variance, groups.sums(terms**2) * variance / np.maximum(noise, 1e-300))
    mean = groups.sums(terms)
    # Noise falls with a provider's size, and bias does not.
    information = np.where(telling, solution.equations.information, 0)
    score = mean * np.sqrt(information / np.where(telling, observed, 1))
    grid = Grid.of(information[:, None], model.scale.typical)
    likelihood = grid.likelihood(information[:, None], score[:, None], restricted=False)[0]
    bias = grid.median(posterior(likelihood, grid.prior(FAULTLESS))) * information
    share = bias / (1 + bias)
    return share * mean, share * variance, share
