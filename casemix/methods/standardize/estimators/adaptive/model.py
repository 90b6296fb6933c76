"""Learn the outcome model. It does not depend on the target."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core import Cohort, Outcome

from .basis import Basis, Curve, Fitted, Kind, Square, Term, many_valued
from .equations import Equations, Prior, Solution, solve
from .scales import SCALES, Additive, Multiplicative, Scale
from .search import Residuals, new_terms
from .shrinkage import slope_variances

SEARCHES = 4
# Passes between searches, and after the last.
BETWEEN, FINALLY = 3, 12
# A pass is the last if it moves a patient's prediction by less than this many standard errors of a
# provider's level, and the weights by less than this share.
SETTLED, REWEIGHTED = 0.2, 0.02
# The most terms whose slopes may differ between providers, which bounds memory.
MOST_VARYING = 80
# The correlation at which one term repeats another.
REPEATS = 0.98
# The skewness beyond which an outcome that is never negative is tried with a log link too.
SKEWED = 0.5


@dataclass(frozen=True)
class Model:
    """`doubt` is, for each varying term, the variance between providers that the estimates leave out."""

    basis: Basis
    design: np.ndarray
    scale: Scale
    solution: Solution
    doubt: np.ndarray


def learn(cohort: Cohort, outcome: Outcome) -> Model:
    y, groups = outcome.y, cohort.groups
    link = outcome.family.link
    model = _learn(cohort, SCALES[link].start(y, groups, outcome.inflation))
    if (
        not link.linear
        or outcome.family.timed
        or y.min() < 0
        or np.mean((y - y.mean()) ** 3) <= SKEWED * y.std() ** 3
    ):
        return model
    return _better(model, _learn(cohort, Multiplicative.start(y, groups)))


def _better(additive: Model, multiplicative: Model) -> Model:
    """By Mallows' Cp, with each patient given the same weight in both. A near tie goes to the second."""
    models = (additive, multiplicative)
    noise = [model.scale.sensitivity / np.sqrt(model.scale.weights) for model in models]
    squares = np.array(
        [
            m.solution.residuals() ** 2 @ (sd**2 / (noise[0] * noise[1]))
            for m, sd in zip(models, noise, strict=True)
        ]
    )
    spent = np.array([model.solution.leverages().sum() + model.solution.freedom for model in models])
    variance = (squares / np.maximum(len(additive.design) - spent, 1)).min()
    cost = squares + 2 * variance * spent
    return multiplicative if cost[1] < cost[0] + 2 * variance else additive


def _learn(cohort: Cohort, scale: Scale) -> Model:
    learner = _Learner(cohort, scale)
    learner.settle(2 if isinstance(scale, Additive) else FINALLY)
    learner.add(_fitted(learner.design, [learner.solution.common]))
    numeric = np.flatnonzero(many_valued(learner.design)).tolist()
    curves = {column: Curve.of(learner.design, column) for column in numeric}
    learner.add([Square.of(learner.design, column) for column in curves])
    for _ in range(SEARCHES):
        learner.settle(BETWEEN)
        terms = new_terms(learner.basis, learner.design, learner.solution, curves)
        if not terms:
            break
        learner.add(terms)
    learner.settle(BETWEEN)
    basis, common = learner.basis, learner.solution.common
    curved = np.unique(basis.sources[basis.kinds == Kind.CURVE])
    if shapes := _fitted(learner.design, [common, *(common * (basis.sources == k) for k in curved)]):
        learner.add(shapes)
    learner.settle(FINALLY)
    return learner.model()


def _fitted(design: np.ndarray, combinations: list[np.ndarray]) -> list[Term]:
    """A term for each combination of columns that does not nearly repeat a column or an earlier one."""
    terms: list[Term] = []
    known = design / np.linalg.norm(design, axis=0)
    for coefficients in combinations:
        values = design @ coefficients
        if values.std() > 1e-6:
            unit = values / np.linalg.norm(values)
            if np.abs(unit @ known).max() < REPEATS:
                terms.append(Fitted(coefficients / values.std()))
                known = np.column_stack([known, unit])
    return terms


class _Learner:
    """Takes turns over the slopes, their variances and the patients' weights."""

    def __init__(self, cohort: Cohort, scale: Scale) -> None:
        self.groups = cohort.groups
        self.basis = Basis.linear(cohort.x, np.arange(cohort.x.shape[1]))
        self.design = self.basis(cohort.x)
        self.scale = scale
        self.prior = Prior(self.basis.groups, self.basis.smoothness, np.array([self.scale.WIDE]))
        self.varying = np.zeros(0, int)
        self.variances = self.expected = np.zeros(0)
        self.solution = self._solve()
        self.prediction, self.settled = np.zeros(len(cohort.x)), False

    def add(self, terms: list[Term]) -> None:
        """Add the terms, and choose again which may have provider slopes."""
        self.basis, self.design = self.basis.extended(self.design, terms)
        sizes = np.append(self.prior.sizes[:-1], [self.scale.WIDE] * (len(terms) + 1))
        self.prior = Prior(self.basis.groups, self.basis.smoothness, sizes)
        variances = np.zeros(self.design.shape[1])
        variances[self.varying] = self.variances
        self.varying = np.arange(len(variances))
        if len(variances) > MOST_VARYING:
            claim = Residuals.of(self.solution).evidence(self.design)[1] + 2 * (
                self.basis.kinds == Kind.LINEAR
            )
            self.varying = np.sort(np.lexsort([-claim, -variances])[:MOST_VARYING])
        # From zero, so that a new term can take the place of those that stood in for it.
        self.variances, self.settled = np.zeros(len(self.varying)), False

    def settle(self, passes: int) -> None:
        kinds = self.basis.kinds
        bends = np.isin(kinds[self.varying], [Kind.SQUARE, Kind.CURVE])
        for _ in range(passes):
            if self.settled:
                return
            trial = self._solve()
            self.variances, self.expected = slope_variances(trial, self.variances, bends, self.scale.typical)
            self.solution = solve(trial.equations, self.variances, trial.prior)
            self.prior = self.solution.prior
            self.scale = self.scale.updated(self.solution, self.design, kinds != Kind.CURVE)
            before, self.prediction = self.prediction, self.solution.predict(self.design)
            weights = self.scale.weights
            shift = np.sqrt(weights @ (self.prediction - before) ** 2 / (len(self.groups)))
            reweighted = np.abs(weights - trial.equations.weights).sum() / weights.sum()
            self.settled = shift < SETTLED and reweighted < REWEIGHTED

    def model(self) -> Model:
        doubt = np.maximum(self.expected - self.variances, 0)
        return Model(self.basis, self.design, self.scale, self._solve(), doubt)

    def _solve(self) -> Solution:
        scale = self.scale
        equations = Equations.of(self.design, scale.response, scale.weights, self.groups, self.varying)
        return solve(equations, self.variances, self.prior)
