"""Learn which terms the model needs, and how much each one's slope differs between providers."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.model.basis import Basis, Curve, Fitted, Form, Marker, Square, Term, many_valued
from casemix.methods.model.equations import Equations, Prior, Solution, solve
from casemix.methods.model.scales import Scale
from casemix.methods.model.search import Residuals, new_terms
from casemix.methods.model.shrinkage import SlopeVariances, slope_variances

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


@dataclass(frozen=True)
class Learned:
    """The mixed model with free levels, fitted to the patients whose terms are `design` (patients, terms)."""

    basis: Basis
    design: np.ndarray
    scale: Scale
    solution: Solution
    varying: np.ndarray
    variances: SlopeVariances

    def left_out(self) -> np.ndarray:
        """(2, terms) variance between providers that estimates leave out: the expected, and the caution."""
        found, variances = np.zeros((2, self.design.shape[1])), self.variances
        expected = np.maximum(variances.mean, variances.median)
        found[:, self.varying] = expected - variances.median, variances.cautious - expected
        return found.clip(min=0)


def learn(x: np.ndarray, scale: Scale, search: bool) -> Learned:
    """With no `search`, the terms are the columns of x, and their sum as one more."""
    learner = _Learner.start(x, scale)
    learner.settle(2 if scale.link.linear else FINALLY)
    learner.add(_fitted(learner.design, [learner.solution.common]))
    if search:
        _search(learner)
    learner.settle(FINALLY)
    return learner.learned()


def refit(learned: Learned, x: np.ndarray, scale: Scale) -> Learned:
    """Fit the terms and variances that some providers taught to all providers' patients."""
    learner = _Learner.resume(learned)
    learner.design = learned.basis(x)
    learner.scale = scale.moved_to(learner.design @ learned.solution.common)
    # Noise takes two passes to learn from equal weights, and providers' own slopes take one.
    for _ in range(2 if scale.learns_noise else int(learned.variances.median.any())):
        learner.scale = learner.scale.updated(learner.solve_active(), learner.design, learner.simple)
    return learner.learned()


def with_marker(learned: Learned, rows: np.ndarray) -> Learned:
    """The same model with one more term: being among the patients in a mask."""
    learner = _Learner.resume(learned)
    learner.add([Marker(rows)])
    learner.settle(BETWEEN)
    return learner.learned()


def _search(learner: "_Learner") -> None:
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
    curved = np.unique(basis.sources[basis.forms == Form.CURVE])
    shapes = _fitted(learner.design, [common, *(common * (basis.sources == k) for k in curved)])
    if shapes:
        learner.add(shapes)


def _fitted(design: np.ndarray, combinations: list[np.ndarray]) -> list[Term]:
    """A term for each combination of columns that does not nearly repeat a column or an earlier one."""
    terms: list[Term] = []
    known = design / np.linalg.norm(design, axis=0).clip(min=1e-300)
    for coefficients in combinations:
        values = design @ coefficients
        if values.std() > 1e-6:
            unit = values / np.linalg.norm(values)
            if np.abs(unit @ known).max() < REPEATS:
                terms.append(Fitted(coefficients / values.std()))
                known = np.column_stack([known, unit])
    return terms


@dataclass
class _Learner:
    """Takes turns over the slopes, their variances and the patients' weights."""

    basis: Basis
    design: np.ndarray
    scale: Scale
    prior: Prior
    varying: np.ndarray
    variances: SlopeVariances
    solution: Solution
    settled: bool = False

    @classmethod
    def start(cls, x: np.ndarray, scale: Scale) -> Self:
        basis = Basis.linear(x)
        design = basis(x)
        prior = Prior(basis.groups, basis.smoothness, np.array([scale.WIDE]))
        varying, variances = np.zeros(0, int), SlopeVariances.zero(0)
        equations = Equations.of(design, scale.response, scale.weights, scale.groups, varying)
        solution = solve(equations, variances.median, prior)
        return cls(basis, design, scale, prior, varying, variances, solution)

    @classmethod
    def resume(cls, learned: Learned) -> Self:
        solution = learned.solution
        spread = learned.varying, learned.variances
        return cls(learned.basis, learned.design, learned.scale, solution.prior, *spread, solution)

    @property
    def simple(self) -> np.ndarray:
        """(terms,) those on which the noise may depend."""
        return self.basis.forms != Form.CURVE

    def add(self, terms: list[Term]) -> None:
        """Add the terms, and choose again which may have provider slopes."""
        self.basis, self.design = self.basis.extended(self.design, terms)
        sizes = np.append(self.prior.sizes[:-1], [self.scale.WIDE] * (len(terms) + 1))
        self.prior = Prior(self.basis.groups, self.basis.smoothness, sizes)
        variances = np.zeros(self.design.shape[1])
        variances[self.varying] = self.variances.median
        self.varying = np.arange(len(variances))
        if len(variances) > MOST_VARYING:
            claim = Residuals.of(self.solution).evidence(self.design)[1]
            claim += 2 * (self.basis.forms == Form.LINEAR)
            self.varying = np.sort(np.lexsort([-claim, -variances])[:MOST_VARYING])
        # From zero, so that a new term can take the place of those that stood in for it.
        self.variances = SlopeVariances.zero(len(self.varying))
        self.settled = False

    def settle(self, passes: int) -> None:
        bends = np.isin(self.basis.forms[self.varying], [Form.SQUARE, Form.CURVE])
        for _ in range(passes):
            if self.settled:
                return
            before = self.solution.predict(self.design)
            trial = self.solve()
            self.variances = slope_variances(trial, self.variances.median, bends, self.scale.typical)
            self.solution = solve(trial.equations, self.variances.median, trial.prior)
            self.prior = self.solution.prior
            self.scale = self.scale.updated(self.solution, self.design, self.simple)
            weights, moved = self.scale.weights, self.solution.predict(self.design) - before
            shift = np.sqrt(weights @ moved**2 / len(self.scale.groups))
            reweighted = np.abs(weights - trial.equations.weights).sum() / weights.sum()
            self.settled = shift < SETTLED and reweighted < REWEIGHTED

    def solve(self) -> Solution:
        scale = self.scale
        equations = Equations.of(self.design, scale.response, scale.weights, scale.groups, self.varying)
        return solve(equations, self.variances.median, self.prior)

    def solve_active(self) -> Solution:
        """As `solve`, without the sums that only the search for variances needs."""
        scale, active = self.scale, self.variances.median > 0
        equations = Equations.of(
            self.design, scale.response, scale.weights, scale.groups, self.varying[active]
        )
        return solve(equations, self.variances.median[active], self.prior)

    def learned(self) -> Learned:
        return Learned(self.basis, self.design, self.scale, self.solve_active(), self.varying, self.variances)
