"""What a model-based method says when it cannot answer."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import Fit
from casemix.methods.core.notes import Note

NOT_CONVERGED = "The outcome model did not converge. Merge rare levels, or use fewer covariates."
SEPARATED_TARGET = (
    "The target rests on a kind of patient who all had the same outcome, so a logistic model cannot tell "
    "how providers differ for them. Widen the target, or merge rare levels."
)
SEPARATED = Note(
    "Patients of some kind all had the same outcome, so the logistic model gives them a risk of 0% or 100% "
    "and they do not help to compare providers."
)


@dataclass(frozen=True)
class _NoDraws:
    providers: int

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        return np.full(self.providers, np.nan)


def no_estimates(cohort: Cohort, status: str, reason: str) -> Fit:
    """Not an error, because the study's other outcomes, targets and methods may be fine."""
    providers = len(cohort.providers)
    estimate, se, lower, upper = np.full((4, providers), np.nan)
    statuses, reasons = np.full(providers, status, object), np.full(providers, reason, object)
    notes = (Note(reason, warning=True),)
    return Fit(estimate, se, lower, upper, statuses, reasons, True, _NoDraws(providers), notes)
