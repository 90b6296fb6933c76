"""Average predictive differences, from the meta-regressions and from a model of the patients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import expit, ndtr, ndtri

from casemix.common.errors import InputError, count
from casemix.methods.core import Cohort, Link, Note, Outcome, Target
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.mixed import fit_mixed
from casemix.methods.variation import binomial, normal
from casemix.methods.variation.characteristics import CharacteristicColumns, Contrast, require_overlap


@dataclass(frozen=True, eq=False)
class Drivers:
    """`differences` has a row a contrast. Tau is what the characteristics leave, on the model's own scale."""

    model: str
    differences: pd.DataFrame
    tau: float
    tau_lower: float = np.nan
    tau_upper: float = np.nan
    r_hat: float = np.nan
    effective_draws: float = np.nan
    divergences: int | None = None
    notes: tuple[Note, ...] = ()


def differences(
    design: CharacteristicColumns, summary: Callable[[Contrast], Sequence[float]]
) -> pd.DataFrame:
    """`summary` gives a difference, its standard deviation and interval, and its chance of being positive."""
    contrasts = design.contrasts
    found = [summary(c) if ok else [np.nan] * 5 for c, ok in zip(contrasts, design.identified, strict=True)]
    difference, sd, lower, upper, positive = np.array(found, float).T
    return pd.DataFrame(
        {
            "characteristic": pd.array([str(c.characteristic) for c in contrasts], "string"),
            "level": pd.array([c.level for c in contrasts], "string"),
            "providers": [c.providers for c in contrasts],
            "low": [c.low[0] if c.level is None else np.nan for c in contrasts],
            "high": [c.high[0] if c.level is None else np.nan for c in contrasts],
            "difference": difference,
            "sd": sd,
            "lower": lower,
            "upper": upper,
            "probability": np.where(difference < 0, 1 - positive, positive),
            "status": np.where(design.identified, "solved", "unidentified"),
        }
    )


def by_normal_model(
    design: CharacteristicColumns, estimate: np.ndarray, se: np.ndarray, confidence: float
) -> Drivers:
    posterior = normal.integrate(design.x, estimate, se, normal.paper_prior_scale(estimate))
    table = differences(design, lambda contrast: posterior.summary(design.direction(contrast), confidence))
    tau, lower, upper = posterior.tau_quantiles([0.5, *_tails(confidence)])
    return Drivers("normal", table, tau, lower, upper)


def by_binomial_model(
    design: CharacteristicColumns,
    estimate: np.ndarray,
    ess: np.ndarray,
    confidence: float,
    draws: int,
    seed: int,
) -> Drivers:
    rate = np.clip(estimate, 0, 1)
    require_overlap(design, rate, "binomial")
    drawn = binomial.sample(design.x, rate, ess, draws, seed)
    effects = drawn.logits - drawn.coefficients @ design.x.T

    def summary(contrast: Contrast) -> list[float]:
        low, high = (expit(effects + drawn.coefficients @ x.T).mean(axis=1) for x in design.ends(contrast))
        change = high - low
        return [change.mean(), change.std(), *np.quantile(change, _tails(confidence)), (change > 0).mean()]

    notes = drawn.notes
    clipped = int((np.abs(rate - estimate) > 1e-9).sum())
    if clipped:
        text = (
            f"For {count(clipped, 'provider')} the binomial model takes the nearest rate within 0% to 100%."
        )
        notes.append(Note(text))
    tau, lower, upper = np.quantile(drawn.tau, [0.5, *_tails(confidence)])
    diagnostics = drawn.r_hat, drawn.effective_draws, drawn.divergences
    return Drivers("binomial", differences(design, summary), tau, lower, upper, *diagnostics, tuple(notes))


def _tails(confidence: float) -> list[float]:
    return [(1 - confidence) / 2, (1 + confidence) / 2]


def by_hierarchical_model(
    design: CharacteristicColumns,
    cohort: Cohort,
    compared: np.ndarray,
    target: Target,
    outcome: Outcome,
    confidence: float,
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
