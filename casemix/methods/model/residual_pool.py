"""How far a provider's mean residual can stray by chance, judged from the residuals of all patients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logsumexp

from casemix.methods.model.risk import corrected_root

# The most extreme residuals at each end are kept one by one, and the rest gathered in bins.
EXTREMES, BINS = 100, 300
FEWEST = 5


@dataclass(frozen=True)
class ResidualPool:
    """`values` with their `shares` have mean 0. `freedom` is (providers,), behind each one's variance."""

    values: np.ndarray
    shares: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(
        cls,
        residuals: np.ndarray,
        labels: np.ndarray,
        providers: int,
        relative: bool,
        spent: float,
        person: np.ndarray | None = None,
    ) -> tuple[Self, np.ndarray]:
        """The pool, and how many times its variance each provider has: NaN if there is no noise to measure.

        `spent` is the degrees of freedom that the slopes took. `person` says whose each row is.
        """
        sizes = np.bincount(labels, minlength=providers)
        means = np.bincount(labels, residuals, providers) / sizes.clip(min=1)
        within, freedom = residuals - means[labels], (sizes - 1).clip(min=0)
        total = freedom.sum() - spent
        if total < FEWEST or within @ within < 1e-18 * len(within):
            return cls(np.array([-1.0, 1.0]), np.full(2, 0.5), np.ones(providers)), np.full(providers, np.nan)
        # Each residual is taken from the level that the provider's other patients suggest. Taken from a mean
        # that includes it, one huge cost would look ordinary, and its provider's mean would look impossible.
        noise, present = within @ within / total, sizes > 0
        centre, others = residuals.mean(), sizes[labels] - 1
        between = max(
            np.average((means - centre) ** 2, weights=sizes) - noise * present.sum() / len(labels), 0
        )
        trust = between / (between * others + noise)
        levels = centre + trust * (others * (means[labels] - centre) - within)
        if relative:
            pooled = (1 + residuals) / np.maximum(1 + levels, 0.05 * (1 + centre))
            pooled, within = pooled / pooled.mean() - 1, within / np.maximum(1 + means[labels], 1e-9)
        else:
            pooled = (residuals - levels) / np.sqrt(1 + trust)
        pooled = (pooled - pooled.mean()) * np.sqrt(1 + spent / total)
        factors, own = _variance_factors(within**2, labels, freedom, total, person)
        return cls(*_gathered(np.sort(pooled)), own), factors

    @property
    def variance(self) -> float:
        return float(self.shares @ self.values**2)

    @cached_property
    def _saddlepoints(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Means of one draw, with their signed root and Wald statistic, both nearly linear in the mean."""
        tilts = np.sinh(np.linspace(-9, 9, 300)) / (100 * np.sqrt(self.variance))
        exponents = tilts[:, None] * self.values + np.log(self.shares)
        generating = logsumexp(exponents, axis=1)
        tilted = np.exp(exponents - generating[:, None])
        centres = tilted @ self.values
        spreads = np.sqrt((tilted * (self.values - centres[:, None]) ** 2).sum(axis=1))
        roots = np.sign(tilts) * np.sqrt(2 * np.maximum(tilts * centres - generating, 0))
        return centres, roots, tilts * spreads

    def deviates(self, means: np.ndarray, patients: np.ndarray) -> np.ndarray:
        """For the mean of so many draws from the pool, by the saddlepoint approximation."""
        centres, *statistics = self._saddlepoints
        root, wald = (np.abs(np.interp(means, centres, each)) for each in statistics)
        return np.sign(means) * corrected_root(patients * root**2 / 2, np.sqrt(patients) * wald + 1e-300)


def _gathered(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size, kept = len(ordered), min(EXTREMES, len(ordered) // 2)
    edges = np.unique(np.r_[0:kept, np.linspace(kept, size - kept, BINS).astype(int), size - kept : size + 1])
    return np.add.reduceat(ordered, edges[:-1]) / np.diff(edges), np.diff(edges) / size


def _variance_factors(
    squares: np.ndarray, labels: np.ndarray, freedom: np.ndarray, total: float, person: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Providers' own variances over the pooled one, shrunk towards 1, and their degrees of freedom.

    They count only as far as they differ more than chance would make them, which long tails raise.
    """
    sizes, squares = freedom + 1, squares * freedom.sum() / squares.sum()
    own = np.bincount(labels, squares, len(freedom)) / freedom.clip(min=1)
    left, repeats = squares - (own * freedom / sizes)[labels], 1.0
    if person is not None:
        # One patient's rows tend to be large or small together, so they say less about a variance.
        block = np.unique(person * len(freedom) + labels, return_inverse=True)[1]
        repeats = max((np.bincount(block, left) ** 2).sum() / max(left @ left, 1e-300), 1.0)
    scatter = repeats * max(np.mean(left**2), 2.0)
    excess = freedom @ (own - 1) ** 2 - ((freedom > 0).sum() - 1) * scatter
    between = max(excess, 0) / max(freedom.sum() - freedom @ freedom / freedom.sum(), 1e-9) / scatter
    share = freedom * between / (1 + freedom * between)
    return 1 + share * (own - 1), 1 / repeats / (share / freedom.clip(min=1) + (1 - share) / total)
