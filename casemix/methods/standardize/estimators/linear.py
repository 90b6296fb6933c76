"""Estimators that are linear in the outcome: a weighted mean, with or without a regression behind it."""

from dataclasses import dataclass, replace

import numpy as np

from casemix.errors import count, listing
from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import NEGLIGIBLE, UNIDENTIFIED, Advance, Fit, Weights, closed_form
from casemix.methods.core.notes import Note
from casemix.methods.core.outcome import Outcome
from casemix.methods.core.targets import Target
from casemix.methods.numerics.design import split_directions
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.intervals import LinearMap, Uncertainty, pooled_uncertainty


@dataclass(frozen=True)
class Slopes:
    """Common slopes, with provider indicators absorbed.

    within   (patients, columns) x less the part that each provider's own terms fit
    solver   (columns, patients) slopes = solver @ y
    unknown  (columns, directions) an orthonormal basis of what no provider's patients vary in
    """

    within: np.ndarray
    solver: np.ndarray
    unknown: np.ndarray
    notes: tuple[Note, ...]


def equal_weights(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """For a method that adjusts by its model alone."""
    advance(len(cohort.providers))
    return closed_form(cohort.spread(1 / cohort.sizes), np.zeros(cohort.fixed.shape, bool))


def weighted_mean(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """Equation (2) of the Kenya paper."""
    linear = LinearMap.without_model(cohort.starts, weights.values)
    estimate = estimates(linear, weights, outcome)
    spread = pooled_uncertainty(linear, cohort.x[:, :0], estimate, outcome, options.confidence)
    return linear_fit(linear, estimate, spread, weights, modelled=False)


def weighted_regression(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """Regress on all columns and provider indicators with weights n·w, and evaluate at the target."""
    w = np.nan_to_num(weights.values)
    slopes = common_slopes(cohort, w, cohort.sums(w[:, None] * cohort.x))
    return corrected_mean(cohort, target, weights, slopes, outcome, options)


def corrected_mean(
    cohort: Cohort, target: Target, weights: Weights, slopes: Slopes, outcome: Outcome, options: Options
) -> Fit:
    """The weighted mean, moved along the slopes from the provider's weighted case mix to the target."""
    w = np.nan_to_num(weights.values)
    means = cohort.sums(w[:, None] * cohort.x)
    linear = LinearMap(cohort.starts, w, means - target.means, slopes.solver)
    weights = identified(cohort, weights, linear.gaps, slopes.unknown)
    estimate = estimates(linear, weights, outcome)
    within = cohort.x - cohort.spread(means)
    spread = pooled_uncertainty(linear, within, estimate, outcome, options.confidence)
    return linear_fit(linear, estimate, spread, weights, slopes.notes + weights.notes)


def identified(cohort: Cohort, weights: Weights, gaps: np.ndarray, unknown: np.ndarray) -> Weights:
    """Mark providers whose gap to the target lies where no slope is known. Only the note on that is kept."""
    beyond = np.abs(gaps @ unknown @ unknown.T) > NEGLIGIBLE
    status, reason = weights.status.copy(), weights.reason.copy()
    lost = np.flatnonzero(beyond.any(axis=1) & np.isfinite(cohort.sums(weights.values)))
    names = np.array(cohort.coded.names, object)
    for j in lost:
        status[j] = UNIDENTIFIED
        reason[j] = (
            f"It differs from the target in {listing(list(names[beyond[j]]))}, "
            "whose effect cannot be told from that of the provider."
        )
    text = (
        f"No estimate for {count(len(lost), 'provider')}: the effect of "
        f"{listing(list(names[beyond[lost].any(axis=0)]))} cannot be learned within any provider. "
        "A covariate that describes the provider rather than the patient should be removed."
    )
    return replace(weights, status=status, reason=reason, notes=(Note(text, warning=True),) * bool(len(lost)))


def unweighted_slopes(cohort: Cohort) -> Slopes:
    return common_slopes(
        cohort, cohort.spread(1 / cohort.sizes), cohort.sums(cohort.x) / cohort.sizes[:, None]
    )


def common_slopes(cohort: Cohort, w: np.ndarray, means: np.ndarray) -> Slopes:
    # A rare level may occur only in patients with no weight. Their outcomes still give its slope.
    text = "Some columns vary only among patients with no weight; their slopes come from those patients."
    return absorbed_slopes(
        cohort, cohort.x - cohort.spread(means), w * cohort.spread(cohort.sizes), Note(text)
    )


def absorbed_slopes(cohort: Cohort, within: np.ndarray, weights: np.ndarray | float, *notes: Note) -> Slopes:
    """Least squares on `within`. What that leaves open is settled by fixed effects, and gets the `notes`."""
    weighted = within.T * weights
    root, unknown = split_directions(weighted @ within, len(within))
    solver = root @ root.T @ weighted
    rest = cohort.x @ unknown
    rest -= cohort.spread(cohort.sums(rest) / cohort.sizes[:, None])
    root, still_unknown = split_directions(rest.T @ rest, len(within))
    if root.size:
        solver += unknown @ root @ root.T @ (rest.T - (rest.T @ cohort.x) @ solver)
    return Slopes(within, solver, unknown @ still_unknown, notes if root.size else ())


def estimates(linear: LinearMap, weights: Weights, outcome: Outcome) -> np.ndarray:
    return np.where((linear.sums(linear.w) > 0) & (weights.status != UNIDENTIFIED), linear(outcome.y), np.nan)


def linear_fit(
    linear: LinearMap,
    estimate: np.ndarray,
    spread: Uncertainty,
    weights: Weights,
    notes: tuple[Note, ...] = (),
    modelled: bool = True,
) -> Fit:
    return Fit(
        estimate,
        spread.se,
        spread.lower,
        spread.upper,
        weights.status,
        weights.reason,
        modelled,
        spread.redraw,
        notes + spread.notes,
        linear=linear,
    )
