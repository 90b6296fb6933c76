"""Estimators that are linear in the outcome: a weighted mean, with or without a regression behind it."""

from dataclasses import dataclass

import numpy as np

from casemix.errors import count, listing
from casemix.methods.cohort import Cohort
from casemix.methods.estimators.results import NEGLIGIBLE, UNIDENTIFIED, Fit, Weights
from casemix.methods.notes import Note
from casemix.methods.options import Options
from casemix.methods.outcomes import Outcome
from casemix.methods.targets import Target
from casemix.methods.uncertainty.pooled import LinearMap, pooled_uncertainty


@dataclass(frozen=True)
class Slopes:
    """Common slopes, with provider indicators absorbed.

    within   (patients, columns) x less its provider's weighted mean
    solver   (columns, patients) slopes = solver @ y
    unknown  (columns, directions) an orthonormal basis of what no provider's patients vary in
    """

    within: np.ndarray
    solver: np.ndarray
    unknown: np.ndarray
    notes: tuple[Note, ...]


def weighted_mean(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """Equation (2) of the Kenya paper."""
    n, providers = len(cohort.x), len(cohort.providers)
    linear = LinearMap(
        cohort.starts, np.nan_to_num(weights.values), np.zeros((providers, 0)), np.zeros((0, n))
    )
    return _fit(linear, np.zeros((n, 0)), weights.status, weights.reason, outcome, options, False, ())


def weighted_regression(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """Regress on all columns and provider indicators with weights n·w, and evaluate at the target."""
    w = np.nan_to_num(weights.values)
    means = cohort.sums(w[:, None] * cohort.x)
    slopes = common_slopes(cohort, w, means)
    gaps = means - target.means
    beyond = np.abs(gaps @ slopes.unknown @ slopes.unknown.T) > NEGLIGIBLE
    status, reason, notes = weights.status.copy(), weights.reason.copy(), slopes.notes
    lost = np.flatnonzero(beyond.any(axis=1) & (cohort.sums(w) > 0))
    names = np.array(cohort.coded.names, object)
    for j in lost:
        status[j] = UNIDENTIFIED
        reason[j] = (
            f"It differs from the target in {listing(list(names[beyond[j]]))}, "
            "whose effect cannot be told from that of the provider."
        )
    if len(lost):
        text = (
            f"No estimate for {count(len(lost), 'provider')}: the effect of "
            f"{listing(list(names[beyond[lost].any(axis=0)]))} cannot be learned within any provider. "
            "A covariate that describes the provider rather than the patient should be removed."
        )
        notes += (Note(text, warning=True),)
    linear = LinearMap(cohort.starts, w, gaps, slopes.solver)
    return _fit(linear, slopes.within, status, reason, outcome, options, True, notes)


def common_slopes(cohort: Cohort, w: np.ndarray, means: np.ndarray) -> Slopes:
    within = cohort.x - cohort.spread(means)
    weighted = within.T * (w * cohort.spread(cohort.sizes))
    inverse, unknown = _invert(weighted @ within, len(w))
    solver = inverse @ weighted
    notes: tuple[Note, ...] = ()
    # A rare level may occur only in patients with no weight. Their outcomes still give its slope.
    rest = cohort.x @ unknown
    rest -= cohort.spread(cohort.sums(rest) / cohort.sizes[:, None])
    inverse, still_unknown = _invert(rest.T @ rest, len(w))
    if still_unknown.shape[1] < unknown.shape[1]:
        solver += unknown @ inverse @ (rest.T - (rest.T @ cohort.x) @ solver)
        text = "Some columns vary only among patients with no weight; their slopes come from those patients."
        notes = (Note(text),)
    return Slopes(within, solver, unknown @ still_unknown, notes)


def _invert(gram: np.ndarray, patients: int) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse and the null space. Columns have unit variance, so the cut-off can be absolute."""
    values, vectors = np.linalg.eigh(gram)
    keep = values > 1e-10 * patients
    return (vectors[:, keep] / values[keep]) @ vectors[:, keep].T, vectors[:, ~keep]


def _fit(
    linear: LinearMap,
    within: np.ndarray,
    status: np.ndarray,
    reason: np.ndarray,
    outcome: Outcome,
    options: Options,
    modelled: bool,
    notes: tuple[Note, ...],
) -> Fit:
    estimate = np.where((linear.sums(linear.w) > 0) & (status != UNIDENTIFIED), linear(outcome.y), np.nan)
    spread = pooled_uncertainty(linear, within, estimate, outcome, options.confidence)
    return Fit(
        estimate,
        spread.se,
        spread.lower,
        spread.upper,
        status,
        reason,
        modelled,
        spread.redraw,
        notes + spread.notes,
    )
