"""Estimators that are linear in the outcome: a weighted mean, with or without a regression's correction."""

from dataclasses import dataclass, replace

import numpy as np

from casemix.common.errors import count, listing
from casemix.methods.core import Advance, Cohort, Fit, LinearMap, Note, Outcome, Target, Weights
from casemix.methods.core.fit import NEGLIGIBLE, UNIDENTIFIED, closed_form
from casemix.methods.core.groups import weighted_gram
from casemix.methods.numerics.design import split_directions
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.intervals import pooled_fit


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
    advance(len(cohort))
    return closed_form(cohort.equal_weights, np.zeros(cohort.fixed.shape, bool))


def weighted_mean(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """Equation (2) of the Kenya paper."""
    linear = LinearMap.without_model(cohort.starts, weights.values)
    return replace(pooled_fit(linear, cohort.x[:, :0], weights, outcome, options.confidence), modelled=False)


def weighted_regression(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """Regress on all columns and provider indicators with weights n·w, and evaluate at the target."""
    w = np.nan_to_num(weights.values)
    slopes = common_slopes(cohort, w, cohort.weighted_case_mix(w))
    return corrected_mean(cohort, target, weights, slopes, outcome, options)


def corrected_mean(
    cohort: Cohort, target: Target, weights: Weights, slopes: Slopes, outcome: Outcome, options: Options
) -> Fit:
    """The weighted mean, moved along the slopes from the provider's weighted case mix to the target."""
    w = np.nan_to_num(weights.values)
    means = cohort.weighted_case_mix(w)
    linear = LinearMap(cohort.starts, w, means - target.means, slopes.solver)
    weights = identified(cohort, weights, linear.gaps, slopes.unknown)
    fit = pooled_fit(linear, cohort.x - cohort.spread(means), weights, outcome, options.confidence)
    return fit.noting(*slopes.notes, *weights.notes)


def identified(cohort: Cohort, weights: Weights, gaps: np.ndarray, unknown: np.ndarray) -> Weights:
    """Mark providers whose gap to the target lies where no slope is known. Only the note on that is kept."""
    beyond = np.abs(gaps @ unknown @ unknown.T) > NEGLIGIBLE
    lost = beyond.any(axis=1) & np.isfinite(cohort.sums(weights.values))
    reason = "It differs from the target in {}, whose effect cannot be told from that of the provider."
    weights = weights.marked(lost, UNIDENTIFIED, lambda j: reason.format(listing(cohort.names_of(beyond[j]))))
    text = (
        f"No estimate for {count(lost.sum(), 'provider')}: the effect of "
        f"{listing(cohort.names_of(beyond[lost].any(axis=0)))} cannot be learned within any provider. "
        "A covariate that describes the provider rather than the patient should be removed."
    )
    return replace(weights, notes=((Note(text, warning=True),) if lost.any() else ()))


def unweighted_slopes(cohort: Cohort, outcome: Outcome | None = None) -> Slopes:
    """Every patient counts equally, or for a rate every unit of exposure."""
    if outcome is not None and outcome.exposure is not None:
        w = outcome.shares(cohort, cohort.equal_weights)
        return common_slopes(cohort, w, cohort.weighted_case_mix(w))
    return common_slopes(cohort, cohort.equal_weights, cohort.case_mix)


def common_slopes(cohort: Cohort, w: np.ndarray, means: np.ndarray) -> Slopes:
    # A rare level may occur only in patients with no weight. Their outcomes still give its slope.
    text = "Some columns vary only among patients with no weight; their slopes come from those patients."
    return absorbed_slopes(
        cohort, cohort.x - cohort.spread(means), w * cohort.spread(cohort.sizes), Note(text)
    )


def absorbed_slopes(cohort: Cohort, within: np.ndarray, weights: np.ndarray | float, *notes: Note) -> Slopes:
    """Least squares on `within`. What that leaves open is settled by fixed effects, and gets the `notes`."""
    root, unknown = split_directions(weighted_gram(within, weights), len(within))
    solver = (within @ (root @ root.T)).T
    solver *= weights
    rest = cohort.centred(cohort.x @ unknown)
    root, still_unknown = split_directions(rest.T @ rest, len(within))
    if root.size:
        solver += unknown @ root @ root.T @ (rest.T - (rest.T @ cohort.x) @ solver)
    return Slopes(within, solver, unknown @ still_unknown, notes if root.size else ())


def fixed_effects_weights(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """The implied weights (Chattopadhyay and Zubizarreta 2023) that fall on a provider's own patients.

    They sum to 1 and barely move its case mix: nearly all the adjustment is borrowed from other providers.
    """
    equal = equal_weights(cohort, target, options, advance)
    gaps = cohort.case_mix - target.means
    tilt = np.einsum("nk,kn->n", cohort.spread(gaps), unweighted_slopes(cohort).solver)
    return replace(equal, values=equal.values - tilt)


def fixed_effects(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """Linear regression with provider indicators: {·, FE(X)} in the targeted paper's Table A2."""
    equal = replace(weights, values=outcome.shares(cohort, cohort.equal_weights))
    return corrected_mean(cohort, target, equal, unweighted_slopes(cohort, outcome), outcome, options)


def bias_corrected(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options
) -> Fit:
    """The bias-corrected estimator: {LW(X_null^c), FE(X)} in the targeted paper's Table A2.

    The fixed-effects prediction at the target, plus the weighted mean of the provider's residuals.
    """
    return corrected_mean(cohort, target, weights, unweighted_slopes(cohort, outcome), outcome, options)
