"""Henderson's mixed-model equations: free provider levels, common slopes, and shrunk provider slopes.

Levels are absorbed by centring and slopes one provider at a time, so the cost is linear in providers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from casemix.methods.core import Groups
from casemix.methods.numerics.design import covariance_root

SMOOTHING_STEPS = 8
# However flat a term looks, its prior variance stays at this share of its sampling variance.
LEAST_FREEDOM = 0.1


@dataclass(frozen=True)
class Equations:
    """Weighted sums about each provider's means. The response is the last column throughout.

    information  (providers,) total weight
    centres      (providers, terms + 1) weighted means
    gram         (terms + 1, terms + 1)
    varying      (slopes,) the terms whose slopes may differ between providers
    cross        (providers, slopes, terms + 1)
    """

    design: np.ndarray
    response: np.ndarray
    groups: Groups
    weights: np.ndarray
    information: np.ndarray
    centres: np.ndarray
    gram: np.ndarray
    varying: np.ndarray
    cross: np.ndarray

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        response: np.ndarray,
        weights: np.ndarray,
        groups: Groups,
        varying: np.ndarray,
    ) -> Self:
        information, roots, size = groups.sums(weights), np.sqrt(weights)[:, None], design.shape[1] + 1
        centres, gram = np.empty((len(information), size)), np.zeros((size, size))
        cross = np.empty((len(information), len(varying), size))
        # A provider at a time, so that no second array as large as the design is made.
        block = np.empty((groups.sizes.max(), size))
        for j, rows in enumerate(groups.slices):
            own = block[: rows.stop - rows.start]
            own[:, :-1], own[:, -1] = design[rows], response[rows]
            centres[j] = weights[rows] @ own / information[j]
            own -= centres[j]
            own *= roots[rows]
            squares = own.T @ own
            gram += squares
            cross[j] = squares[varying]
        return cls(design, response, groups, weights, information, centres, gram, varying, cross)

    @cached_property
    def within(self) -> np.ndarray:
        """(patients, terms + 1) less the centres, times the root of the weight."""
        within = np.column_stack([self.design, self.response])
        within -= self.groups.spread(self.centres)
        within *= np.sqrt(self.weights)[:, None]
        return within

    def terms_within(self, terms: np.ndarray) -> np.ndarray:
        """Those columns of `within`, without making the others."""
        centred = self.design[:, terms] - self.groups.spread(self.centres[:, terms])
        return centred * np.sqrt(self.weights)[:, None]

    def slope_covariance(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places in `varying` with a variance, and their slopes' covariance given the common ones."""
        active = np.flatnonzero(variances)
        scale = np.sqrt(np.outer(variances[active], variances[active]))
        gram = self.cross[:, active[:, None], self.varying[active]]
        return active, np.linalg.inv(gram * scale + np.eye(len(active))) * scale


@dataclass(frozen=True)
class Prior:
    """The common slopes' prior variances, each `sizes[group] * smoothness`. That of group -1 is fixed."""

    groups: np.ndarray
    smoothness: np.ndarray
    sizes: np.ndarray


@dataclass(frozen=True)
class Solution:
    """common (terms,) has covariance root @ root.T. slopes (providers, active) depart from it.

    covariance  (providers, active, active) of the slopes, given the common ones
    response    (providers, active, terms + 1) how the slopes answer a change in the common ones
    freedom     the common slopes' effective number
    """

    equations: Equations
    prior: Prior
    common: np.ndarray
    root: np.ndarray
    freedom: float
    active: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray
    response: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        """The terms that have provider slopes."""
        return self.equations.varying[self.active]

    @property
    def spent(self) -> float:
        """The effective number of slopes, common and providers' own."""
        return self.freedom + float(np.einsum("jaa->", self.response[:, :, self.columns]))

    def predict(self, design: np.ndarray) -> np.ndarray:
        """For the cohort's patients at their own providers, without the level."""
        own = self.equations.groups.spread(self.slopes)
        return design[:, : len(self.common)] @ self.common + np.einsum(
            "ik,ik->i", design[:, self.columns], own
        )

    def residuals(self) -> np.ndarray:
        """In standard deviations of the noise."""
        return self.equations.within[:, -1] - self.predict(self.equations.within)

    def leverages(self) -> np.ndarray:
        """Of each patient on the provider's own level and slopes."""
        equations, columns = self.equations, self.equations.terms_within(self.columns)
        found = equations.weights / equations.groups.spread(equations.information)
        if len(self.active):
            for covariance, rows in zip(self.covariance, equations.groups.slices, strict=True):
                found[rows] += np.einsum("ik,ik->i", columns[rows] @ covariance, columns[rows])
        return found

    def error(self, mass: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The error of mass·level + totals·(common + own slopes), for each provider.

        Gives the variance that is the provider's own, and loadings on standard normals that all share.
        """
        equations = self.equations
        gaps = totals - mass[:, None] * equations.centres[:, :-1]
        own = gaps[:, self.columns]
        variance = mass**2 / equations.information + np.einsum("ja,jab,jb->j", own, self.covariance, own)
        left = gaps - np.einsum("ja,jat->jt", own, self.response[:, :, :-1])
        return variance, left @ self.root


def solve(equations: Equations, variances: np.ndarray, prior: Prior) -> Solution:
    """Solve given the slopes' `variances`, moving the common prior towards its evidence (MacKay 1992)."""
    active, covariance = equations.slope_covariance(variances)
    cross = equations.cross[:, active]
    response = covariance @ cross
    reduced = equations.gram - np.tensordot(cross, response, ([0, 1], [0, 1]))
    # Collinear columns would otherwise leave the matrix indefinite by rounding.
    information = reduced[:-1, :-1] + np.diag(1e-11 * equations.gram.diagonal()[:-1])
    groups, sizes = prior.groups, prior.sizes
    learned = groups >= 0
    strongest = np.zeros(len(sizes))
    np.maximum.at(strongest, groups, information.diagonal() * prior.smoothness)
    least = LEAST_FREEDOM / np.maximum(strongest[:-1], 1 / sizes[-1])
    for step in range(SMOOTHING_STEPS + 1):
        spread = sizes[groups] * prior.smoothness
        root = covariance_root(information + np.diag(1 / spread))
        common = root @ (reduced[:-1, -1] @ root)
        freedom = 1 - (root**2).sum(axis=1) / spread
        if step == SMOOTHING_STEPS or not learned.any():
            break
        squares = np.bincount(groups[learned], (common**2 / prior.smoothness)[learned])
        wanted = squares / np.maximum(np.bincount(groups[learned], freedom[learned]), 1e-6)
        sizes = np.append(np.clip(wanted, least, 10 * sizes[-1]), sizes[-1])
    slopes = response @ np.append(-common, 1)
    settled = Prior(groups, prior.smoothness, sizes)
    return Solution(
        equations, settled, common, root, float(freedom.sum()), active, slopes, covariance, response
    )
