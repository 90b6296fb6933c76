"""How much each slope differs between providers.

Given the other terms, the likelihood of one term's variance has a closed form (Tipping and Faul 2003), so
its whole posterior is found on a grid. Estimates use the median, which is zero unless the data object.
Intervals use the mean, which is never zero: a difference too small to detect still leaves a bias.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.model.equations import Solution

POINTS = 32
# The prior chance that a slope is the same everywhere: for a plain term, and for a bend in one.
PLAIN, BEND = 0.5, 0.8
# The starting prior counts as this many terms; the rest of it is learned from the other terms.
PRIOR_TERMS = 3.0
# Slopes that would keep less than this share of their own data are not worth solving for.
NEGLIGIBLE_SHARE = 0.02
# The median of the cautious prior, in typical slopes.
CAUTIOUS = 0.9
# A lone specialist in a term: its prior chance, its slope in typical ones, and the z at which it is tried.
LONE_SHARE, LONE_SLOPE, FAR = 0.003, 4.0, 2.5


@dataclass(frozen=True)
class Grid:
    """Variances from zero up, the upper edge of each one's cell, and a half-Cauchy prior on their roots."""

    points: np.ndarray
    edges: np.ndarray
    slab: np.ndarray

    @classmethod
    def of(cls, information: np.ndarray, typical: float) -> Self:
        """`information` is (providers, terms). `typical` is the prior median of a standard deviation."""
        # Beyond 10⁶ sampling variances nothing is shrunk, and rounding would swamp the updates.
        high = 1e6 / max(information.max(), 1e6 / 4)
        detectable = np.sqrt(2 / max((information**2).sum(axis=0).max(), 1e-12))
        points = np.geomspace(min(0.2 * detectable, high / 100), high, POINTS)
        edges = np.append(0, points * np.sqrt(points[1] / points[0]))
        slab = np.diff(np.arctan(np.sqrt(edges) / typical))
        return cls(np.append(0, points), edges, slab / slab.sum())

    def prior(self, none: float) -> np.ndarray:
        return np.append(none, (1 - none) * self.slab)

    def away_from_zero(self, median: float) -> np.ndarray:
        """A long-tailed prior with about this median standard deviation, which falls to nothing at zero."""
        squared = self.points / median**2
        return squared**1.5 / (1 + squared) ** 3

    def likelihood(
        self, information: np.ndarray, score: np.ndarray, restricted: bool = True, lone: float = 0.0
    ) -> np.ndarray:
        """Log likelihoods (terms, points), from arrays (providers, terms).

        `restricted` integrates out the mean slope, as REML does. A `lone` variance is added for a rare
        provider, so that one specialist does not pass for a spread among all.
        """
        found = np.empty((information.shape[1], len(self.points)))
        points = self.points[:, None]
        for k, (own, pull) in enumerate(zip(information.T, score.T, strict=True)):
            kept = 1 / (1 + points * own)
            found[k] = self.points * (kept @ pull**2) + np.log(kept).sum(axis=1)
            if not restricted:
                continue
            total = kept @ own + 1e-6
            mean = kept @ pull / total
            found[k] += mean**2 * total - np.log(total)
            # Only a provider that is far out can gain from the wider variance.
            far = (pull - mean[0] * own) ** 2 > FAR**2 * own
            if lone and far.any():
                own, pull = own[far] * kept[:, far], (pull[far] - mean[:, None] * own[far]) * kept[:, far]
                gain = (lone * pull**2 / (1 + lone * own) - np.log1p(lone * own)) / 2
                found[k] += 2 * np.logaddexp(0, np.log(LONE_SHARE) + gain).sum(axis=1)
        return (found - found[:, :1]) / 2

    def median(self, posterior: np.ndarray) -> float:
        return float(np.interp(0.5, np.cumsum(posterior), self.edges))


def posterior(likelihood: np.ndarray, prior: np.ndarray) -> np.ndarray:
    joint = np.exp(likelihood - likelihood.max(axis=-1, keepdims=True)) * prior
    return joint / joint.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class SlopeVariances:
    """For each varying term, summaries of the posterior of its slope's variance between providers.

    `cautious` is the mean under a prior that owes nothing to the other terms, and rules out zero.
    """

    median: np.ndarray
    mean: np.ndarray
    cautious: np.ndarray

    @classmethod
    def zero(cls, terms: int) -> Self:
        return cls(*np.zeros((3, terms)))


def slope_variances(
    solution: Solution, variances: np.ndarray, bends: np.ndarray, typical: float
) -> SlopeVariances:
    """From a solution at `variances`."""
    equations, active = solution.equations, solution.active
    varying, cross = equations.varying, equations.cross
    if len(cross) < 2 or not len(varying):
        return SlopeVariances.zero(len(varying))
    places = np.arange(len(varying))
    own = cross[:, places, varying]
    grid = Grid.of(own, typical)
    # Information and score for each provider's slopes, with the present slopes integrated out.
    linked, answered = cross[:, active[:, None], varying], solution.response[:, :, varying]
    diagonal = own - np.einsum("jak,jak->jk", linked, answered)
    score = cross @ np.append(-solution.common, 1) - np.einsum("jak,ja->jk", linked, solution.slopes)
    lone = (LONE_SLOPE * typical) ** 2
    likelihood = grid.likelihood(*_without_own(diagonal, score, variances), lone=lone)
    priors = _learned_priors(likelihood, bends, grid)
    posteriors = posterior(likelihood, priors)

    def settled(k: int) -> float:
        median = grid.median(posteriors[k])
        return median if median * own[:, k].mean() > NEGLIGIBLE_SHARE else 0.0

    # Correlated terms would all claim the same variance, so they take turns, the best supported first.
    moving = np.flatnonzero([bool(variances[k] or settled(k)) for k in range(len(varying))])
    moving = moving[np.argsort(-np.logaddexp.reduce(likelihood[moving], axis=1), kind="stable")]
    information = cross[:, moving[:, None], varying[moving]]
    information -= linked[:, :, moving].swapaxes(1, 2) @ answered[:, :, moving]
    score, variances = score[:, moving], variances.copy()
    for place, k in [*enumerate(moving.tolist())] * 2:
        alone = _without_own(information[:, place, [place]], score[:, [place]], variances[k])
        likelihood[k] = grid.likelihood(*alone, lone=lone)[0]
        posteriors[k] = posterior(likelihood[k], priors[k])
        new = settled(k)
        change = new - variances[k]
        if change:
            row = information[:, place].copy()
            gain = row * (change / (1 + change * row[:, [place]]))
            information -= gain[:, :, None] * row[:, None]
            score -= gain * score[:, [place]]
            variances[k] = new
    cautious = posterior(likelihood, grid.away_from_zero(CAUTIOUS * typical)) @ grid.points
    return SlopeVariances(variances, posteriors @ grid.points, cautious * ~bends)


def _without_own(
    information: np.ndarray, score: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    kept = np.maximum(1 - variances * information, 1e-9)
    return np.maximum(information, 0) / kept, score / kept


def _learned_priors(likelihood: np.ndarray, bends: np.ndarray, grid: Grid) -> np.ndarray:
    """Each term's prior is what the others of its kind look like, so many small differences add up."""
    start = np.where(bends[:, None], grid.prior(BEND), grid.prior(PLAIN))
    alike = (bends[:, None] == bends) - np.eye(len(bends))
    priors = start
    for _ in range(30):
        priors = alike @ posterior(likelihood, priors) + PRIOR_TERMS * start
    return priors
