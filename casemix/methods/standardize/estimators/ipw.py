"""Inverse-probability weights from a multinomial model: {LW(X_null^c), ·} in the targeted paper's Table A2.

A patient's weight is the chance of being in the target over the chance of being at this provider.
The paper's printed results are those of a separate logistic model for each provider, which is the option.
"""

from dataclasses import dataclass, replace

import numpy as np

from casemix.common.errors import InputError
from casemix.common.limits import MOST_PROPENSITIES
from casemix.methods.core import Advance, Cohort, Note, Target, Weights
from casemix.methods.core.fit import FAILED, INFEASIBLE, closed_form
from casemix.methods.numerics.logistic import fit_logistic
from casemix.methods.numerics.multinomial import Multinomial, fit_multinomial
from casemix.methods.numerics.target_patients import tilt
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.balancing import weighable

# A provider whose patients are this much less like the target than the average patient has none like it.
UNLIKE = 1e-4


@dataclass(frozen=True)
class ProviderChoice:
    """`own` is (patients,): the chance of being at one's own provider. Separate fits have no `model`."""

    model: Multinomial | None
    own: np.ndarray
    converged: bool


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    if len(cohort) * len(cohort.x) > MOST_PROPENSITIES:
        raise InputError(
            f"The ipw methods take time in proportion to providers times patients, which is limited to "
            f"{MOST_PROPENSITIES:,}. Here it is {len(cohort):,} times {len(cohort.x):,}. Use the method "
            '"layered" or "adaptive", whose time grows only with the patients.'
        )
    use = weighable(cohort, target, options)
    x = np.ascontiguousarray(cohort.x[:, use.any(axis=0)])
    model = _separately if options.propensity == "separate" else _jointly
    assignment = cohort.remembered("assignment", (model, use.any(axis=0).tobytes()), lambda: model(cohort, x))
    likeness = _likeness(cohort, target, x, assignment.model)
    odds = likeness / np.maximum(assignment.own, 1e-300)
    lost = cohort.sums(likeness) / cohort.sizes < UNLIKE * likeness.mean()
    lost |= not assignment.converged
    weights = closed_form(odds / cohort.spread(np.where(lost, np.nan, cohort.sums(odds))), use)
    weights.status[lost], weights.reason[lost] = (
        (INFEASIBLE, "None of its patients resembles the target.")
        if assignment.converged
        else (FAILED, "The model of who goes to which provider did not converge.")
    )
    advance(len(cohort))
    text = (
        f"Target {target.name} has no patients of its own, so the inverse-probability weights aim at "
        "the cohort, reweighted as little as possible to have its means."
    )
    return replace(weights, notes=((Note(text),) if target.rows is None else ()))


def _jointly(cohort: Cohort, x: np.ndarray) -> ProviderChoice:
    model = fit_multinomial(x, cohort.labels, len(cohort))
    return ProviderChoice(model, model.own(x, cohort.labels), model.converged)


def _separately(cohort: Cohort, x: np.ndarray) -> ProviderChoice:
    labels, own, converged = cohort.labels, np.empty(len(x)), True
    for provider in range(len(cohort)):
        rows = labels == provider
        model = fit_logistic(x, rows.astype(float))
        own[rows], converged = model.probabilities(x[rows]), converged and model.converged
    return ProviderChoice(None, own, converged)


def _likeness(cohort: Cohort, target: Target, x: np.ndarray, model: Multinomial | None) -> np.ndarray:
    """(patients,) proportional to the chance that a patient with these covariates is in the target."""
    if target.rows is None:
        return tilt(cohort.x, target.means)
    if target.rows.all():
        return np.ones(len(x))
    share = cohort.sums(target.rows.astype(float)) / cohort.sizes
    if np.isin(share, (0, 1)).all():
        if model is None:
            return fit_logistic(x, target.rows.astype(float)).probabilities(x)
        return np.concatenate([probabilities @ share for _, probabilities in model.blocks(x)])
    return fit_logistic(cohort.x, target.rows.astype(float)).probabilities(cohort.x)
