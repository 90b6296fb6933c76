"""The reasons that model-based methods give when they have no estimate."""

from functools import partial

import numpy as np

from casemix.methods.core import Cohort, Fit, Note

NOT_CONVERGED = "The outcome model did not converge. Merge rare levels, or use fewer covariates."
SEPARATED_TARGET = (
    "The target rests on a kind of patient who all had the same outcome, so a logistic model cannot tell "
    "how providers differ for them. Widen the target, or merge rare levels."
)
SEPARATED = Note(
    "Patients of some kind all had the same outcome, so the logistic model gives them a risk of 0% or 100% "
    "and they do not help to compare providers."
)


def _no_draws(providers: int, rng: np.random.Generator) -> np.ndarray:
    return np.full(providers, np.nan)


def no_estimates(cohort: Cohort, status: str, reason: str) -> Fit:
    """Not an error, because the study's other outcomes, targets and methods may be fine."""
    providers = len(cohort)
    estimate, se, lower, upper = np.full((4, providers), np.nan)
    statuses, reasons = np.full(providers, status, object), np.full(providers, reason, object)
    notes = (Note(reason, warning=True),)
    return Fit(estimate, se, lower, upper, statuses, reasons, True, partial(_no_draws, providers), notes)
