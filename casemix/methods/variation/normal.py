"""The normal meta-regression, equation (6) of the Kenya paper, by quadrature over tau.

With a flat prior the coefficients are normal given tau, so their posterior is a mixture of normals.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from casemix.methods.variation.spread import Spread, reliabilities

PRIOR_SCALE = 2.5
PRIOR_FREEDOM = 3
SEARCH_POINTS, POINTS = 80, 200


@dataclass(frozen=True)
class MetaPosterior:
    """taus, mass    (points,) the middle of each cell of the grid, and its probability
    edges         (points + 1,)
    coefficients  (points, columns) the mean given tau
    covariances   (points, columns, columns)
    """

    taus: np.ndarray
    mass: np.ndarray
    edges: np.ndarray
    coefficients: np.ndarray
    covariances: np.ndarray

    def tau_quantiles(self, shares: list[float]) -> np.ndarray:
        return np.interp(shares, np.concatenate([[0], self.mass.cumsum()]), self.edges)

    def summary(self, direction: np.ndarray, confidence: float) -> tuple[float, ...]:
        """Mean, standard deviation, interval and probability of being positive, of direction·coefficients."""
        means, sds = self.coefficients @ direction, np.sqrt(self.covariances @ direction @ direction)
        mean = self.mass @ means
        sd = np.sqrt(self.mass @ (sds**2 + (means - mean) ** 2))

        def below(value: float) -> float:
            return self.mass @ ndtr((value - means) / sds)

        tail = (1 - confidence) / 2
        # Chebyshev's inequality brackets both ends.
        reach = sd / np.sqrt(tail)
        lower, upper = (
            brentq(lambda at, p: below(at) - p, mean - reach, mean + reach, (share,), xtol=1e-10 * sd)
            for share in (tail, 1 - tail)
        )
        return mean, sd, lower, upper, 1 - below(0.0)


def paper_prior_scale(estimate: np.ndarray) -> float:
    """The paper's 2.5 suits rates and short scores. It grows with outcomes, like costs, that vary by more."""
    return PRIOR_SCALE * max(1.0, float(estimate.std()))


def integrate(x: np.ndarray, estimate: np.ndarray, se: np.ndarray, prior_scale: float) -> MetaPosterior:
    """x is (providers, columns), of full rank. Tau has a half-t prior."""
    # Even steps in asinh(tau / unit) are even near zero, and proportional in the tail.
    unit = se.min() / 4

    def on_grid(cuts: np.ndarray) -> tuple[np.ndarray, ...]:
        middles = (cuts[1:] + cuts[:-1]) / 2
        taus = unit * np.sinh(middles)
        likelihood, coefficients, covariances = map(
            np.array, zip(*(_given_tau(x, estimate, se**2 + tau**2) for tau in taus), strict=True)
        )
        prior = -(PRIOR_FREEDOM + 1) / 2 * np.log1p((taus / prior_scale) ** 2 / PRIOR_FREEDOM)
        density = likelihood + prior + np.log(np.cosh(middles))
        return taus, density - density.max(), coefficients, covariances

    cuts = np.linspace(0, np.arcsinh(1e3 * (prior_scale + se.max()) / unit), SEARCH_POINTS + 1)
    alive = np.flatnonzero(on_grid(cuts)[1] > -25)
    cuts = np.linspace(cuts[max(alive[0] - 1, 0)], cuts[min(alive[-1] + 2, SEARCH_POINTS)], POINTS + 1)
    taus, density, coefficients, covariances = on_grid(cuts)
    mass = np.exp(density)
    return MetaPosterior(taus, mass / mass.sum(), unit * np.sinh(cuts), coefficients, covariances)


def _given_tau(
    x: np.ndarray, estimate: np.ndarray, variance: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The restricted log likelihood, and the coefficients' mean and covariance."""
    weighted = x.T / variance
    information = weighted @ x
    covariance = np.linalg.inv(information)
    coefficients = covariance @ (weighted @ estimate)
    squares = ((estimate - x @ coefficients) ** 2 / variance).sum()
    return (
        -(np.log(variance).sum() + np.linalg.slogdet(information)[1] + squares) / 2,
        coefficients,
        covariance,
    )


def shrink(
    estimate: np.ndarray, se: np.ndarray, spread: Spread, confidence: float, bounds: tuple[float, float]
) -> pd.DataFrame:
    """Each estimate moved towards the mean by its unreliability.

    The error is averaged over tau's posterior. Taking tau as known gives far too little when tau is near 0.
    """
    reliability = reliabilities(se, spread.tau)
    shrunken = spread.mean + reliability * (estimate - spread.mean)
    scale = PRIOR_SCALE * float(np.hypot(estimate.std(), np.median(se)))
    posterior = integrate(np.ones((len(se), 1)), estimate, se, scale)
    kept = posterior.taus[:, None] ** 2 / (posterior.taus[:, None] ** 2 + se**2)
    centres = kept * estimate + (1 - kept) * posterior.coefficients
    variances = kept * se**2 + (1 - kept) ** 2 * posterior.covariances[:, 0]
    error = np.sqrt(posterior.mass @ (variances + (centres - shrunken) ** 2))
    reach = ndtri((1 + confidence) / 2) * error
    return pd.DataFrame(
        {
            "reliability": reliability,
            "shrunken": shrunken,
            "shrunken_se": error,
            "shrunken_lower": np.clip(shrunken - reach, *bounds),
            "shrunken_upper": np.clip(shrunken + reach, *bounds),
        }
    )
