"""The conventional alternative to weighting: the hierarchical model of the Kenya paper's Appendix V."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from casemix.errors import InputError
from casemix.methods.core import Cohort, Link, Outcome, Target
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.mixed import fit_mixed
from casemix.methods.variation.associations import Drivers, differences
from casemix.methods.variation.characteristics import Contrast, Design, require_overlap


def by_hierarchical_model(
    design: Design, cohort: Cohort, compared: np.ndarray, target: Target, outcome: Outcome, confidence: float
) -> Drivers:
    """`compared` marks the cohort's providers that the design describes.

    The posterior under flat priors is taken as normal about its mode, and carried over by the delta method.
    """
    rows, groups, link = cohort.spread(compared), cohort.select(compared), outcome.family.link
    y, own = outcome.y[rows], design.x.shape[1]
    x = np.hstack([groups.spread(design.x[:, 1:]), cohort.x[rows]])
    gram = x.T @ x - np.outer(x.sum(axis=0), x.mean(axis=0))
    if _rank(gram, len(x)) < own - 1 + _rank(gram[own - 1 :, own - 1 :], len(x)):
        raise InputError(
            "The hierarchical model has no answer: the patients' covariates determine a provider "
            "characteristic. Remove it from one of the two lists."
        )
    if not link.linear:
        require_overlap(design, groups.means(y), "hierarchical")
    fit = fit_mixed(link, x, y, groups)
    if not fit.converged:
        raise InputError("The hierarchical model did not converge. Use fewer characteristics or covariates.")
    coefficients, covariance = fit.coefficients[:own], fit.covariance[:own, :own]
    patients = target.means[None] if target.rows is None else cohort.x[target.rows]
    mean_outcome = _linear if link.linear else _averaged(link, patients @ fit.coefficients[own:])

    def summary(contrast: Contrast) -> tuple[float, ...]:
        difference, gradient = 0.0, np.zeros(own)
        for sign, end in zip((-1, 1), design.ends(contrast), strict=True):
            level = end @ coefficients + fit.modes[:, 0]
            difference += sign * mean_outcome(level, 0).mean()
            gradient += sign * mean_outcome(level, 1) @ end / len(end)
        sd = np.sqrt(gradient @ covariance @ gradient)
        reach = ndtri((1 + confidence) / 2) * sd
        return difference, sd, difference - reach, difference + reach, ndtr(difference / sd)

    return Drivers("hierarchical", differences(design, summary), float(np.sqrt(fit.effect_covariance[0, 0])))


def _rank(gram: np.ndarray, patients: int) -> int:
    return split_directions(gram, patients)[0].shape[1]


def _linear(level: np.ndarray, derivative: int) -> np.ndarray:
    return np.ones_like(level) if derivative else level


def _averaged(link: Link, risk: np.ndarray) -> Callable[[np.ndarray, int], np.ndarray]:
    """The target's rate, or its derivative, at a provider's log-odds. A spline spares a pass a provider."""
    levels = np.linspace(-25, 25, 201) - np.median(risk)
    spline = CubicSpline(levels, [link.mean(level + risk).mean() for level in levels])
    return lambda level, derivative: spline(np.clip(level, levels[0], levels[-1]), derivative)
