"""Notes that say which terms the model chose, and for which providers it was not enough."""

from collections.abc import Iterable, Iterator

import numpy as np

from casemix.errors import count, listing
from casemix.methods.core import Cohort, Note

from .basis import Fitted, Kind, Product
from .model import Model
from .prediction import Prediction
from .scales import Additive, Logistic, Multiplicative, Poisson

SCALE_NAMES = {
    Additive: "the outcome on its own scale",
    Logistic: "the log odds of the event",
    Multiplicative: "the logarithm of the mean outcome",
    Poisson: "the logarithm of the rate",
}
# A term is mentioned if its slope is this many standard errors from zero.
CLEAR = 3.0
# Shrinking a level by less than a fifth, or adding less than a fifth of the residual, goes unremarked.
NOTABLE = 0.2


def describe(cohort: Cohort, model: Model, found: Prediction) -> Iterator[Note]:
    estimated = np.isfinite(found.estimate)
    if not estimated.any():
        return
    yield Note(_shape(cohort, model))
    if guarded := int((found.guard_share[estimated] > NOTABLE).sum()):
        yield Note(
            f"The weighted residuals show that the model misses something, so {count(guarded, 'provider')} "
            "had the estimate corrected by them and the interval widened."
        )
    if shrunk := int((found.free_share[estimated] < 1 - NOTABLE).sum()):
        yield Note(
            f"For {count(shrunk, 'provider')} the target is at much higher risk than the patients treated "
            "there, so the estimate is pulled part of the way to the average. The interval is not."
        )
    if np.isnan(found.errors.own[estimated]).any():
        text = "No intervals: the model leaves no residual variation from which to measure noise."
        yield Note(text, warning=True)


def _shape(cohort: Cohort, model: Model) -> str:
    solution, kinds, made_of = model.solution, model.basis.kinds, _covariates(cohort, model)
    clear = np.abs(solution.common) > CLEAR * np.linalg.norm(solution.root, axis=1)
    clear[solution.columns] = True
    bent = np.isin(kinds, [Kind.SQUARE, Kind.CURVE])
    findings = {
        "curves in": np.flatnonzero(clear & bent),
        "thresholds in": np.flatnonzero(clear & (kinds == Kind.STEP)),
        "interactions of": np.flatnonzero(clear & (kinds == Kind.PRODUCT)),
        "slopes that differ between providers for": solution.columns,
    }
    parts = [
        f"{words} {listing(_distinct(' × '.join(sorted(made_of[k])) or 'overall risk' for k in terms), 8)}"
        for words, terms in findings.items()
        if len(terms)
    ]
    return (
        f"Method adaptive chose its model by looking at the outcomes. "
        f"It models {SCALE_NAMES[type(model.scale)]}, "
        + (f"and found {'; '.join(parts)}." if parts else "and found no clear departure from common slopes.")
    )


def _covariates(cohort: Cohort, model: Model) -> list[frozenset[str]]:
    """Those that each of the model's columns is made of. None stands for the whole prediction."""
    basis = model.basis
    found = [frozenset([str(cohort.coded.columns[k].covariate)]) for k in basis.used]
    terms = [term for layer, _ in basis.layers for term in layer]
    for term in (terms[group] for group in basis.groups[len(found) :]):
        if isinstance(term, Fitted):
            used = {found[k] for k in np.flatnonzero(term.coefficients)}
            found.append(used.pop() if len(used) == 1 else frozenset())
        elif isinstance(term, Product):
            found.append(
                frozenset().union(*(found[k] or {"overall risk"} for k in (term.column, term.other)))
            )
        else:
            found.append(found[term.column])
    return found


def _distinct(names: Iterable[str]) -> list[str]:
    return sorted(set(names))
