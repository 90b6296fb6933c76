"""Fit the models, decompose their predictions, and find intervals from draws or the bootstrap.

Both add a second helping of noise to components that are sums of squares, which with many small providers
moves a percentile interval clear of the truth. So replicates give the spread, and are then moved to centre
on the corrected estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.methods.core import Mapper
from casemix.methods.core.parallel import in_process, repeat
from casemix.methods.decomposition.components import (
    FLOOR,
    MODIFICATION,
    NAMES,
    PROVIDER,
    RESIDUAL,
    SELECTION,
    added_by_noise,
    corrected,
    lost_to_shrinkage,
    patient_terms,
    totals,
)
from casemix.methods.decomposition.decomposition_options import TREES
from casemix.methods.decomposition.regressions import (
    FixedFit,
    MixedFit,
    fit_fixed,
    fit_random_levels,
    likelihood_ratio_tests,
)
from casemix.methods.decomposition.sample import (
    Assignment,
    AssignmentPosterior,
    DecomposedPatients,
    fit_assignment,
)
from casemix.methods.decomposition.trees import TreeFit, fit_trees, fit_tuned, halves

# Trees predict slowly, and best in large blocks.
TREE_PREDICTIONS, TREE_BLOCK = 500_000, 2**18
# What shrinkage took is restored by default only on this evidence, as without it that is mostly noise.
EVIDENCE = 0.001

OutcomeFit = FixedFit | MixedFit | TreeFit


@dataclass(frozen=True)
class Estimate:
    """`terms` has a row for each case mix that was averaged over. For trees, `corrected` is `plug_in`."""

    assignment: Assignment
    outcome: OutcomeFit
    terms: np.ndarray
    plug_in: np.ndarray
    corrected: np.ndarray


def estimate(sample: DecomposedPatients, model: str, seed: int = 0, mapper: Mapper = in_process) -> Estimate:
    if model in TREES:
        return _evaluate(sample, fit_tuned(sample, model, seed, mapper), sample.profiles(TREE_PREDICTIONS))
    return _evaluate(sample, fit_fixed(sample) if model == "fixed" else fit_random_levels(sample), sample.x)


def again(sample: DecomposedPatients, first: OutcomeFit) -> Estimate:
    """The same estimator on other patients. Trees keep their settings."""
    if isinstance(first, TreeFit):
        return _evaluate(sample, fit_trees(sample, first.learner), sample.profiles(TREE_PREDICTIONS))
    return estimate(sample, "fixed" if isinstance(first, FixedFit) else "mixed")


def _evaluate(sample: DecomposedPatients, outcome: OutcomeFit, x: np.ndarray) -> Estimate:
    assignment = fit_assignment(sample)
    if isinstance(outcome, TreeFit):
        terms = patient_terms(outcome.means, assignment, x, TREE_BLOCK)
        plug_in = totals(terms, outcome.residual)
        return Estimate(assignment, outcome, terms, plug_in, plug_in)
    model = outcome.model
    terms = patient_terms(model.means, assignment, x)
    plug_in, added = totals(terms, model.residual), added_by_noise(sample, assignment, model, outcome.noise)
    unbiased = corrected(
        sample, plug_in, lost_to_shrinkage(added) if isinstance(outcome, MixedFit) else added
    )
    if not sample.family.known_variance:
        # The paper takes the variance of the residuals, with no allowance for what was fitted.
        fitted = model.levels[sample.group, sample.provider] + sample.x @ model.slopes
        plug_in[RESIDUAL] = np.var(sample.y - fitted, ddof=1)
    return Estimate(assignment, outcome, terms, plug_in, unbiased)


def noise(sample: DecomposedPatients, found: Estimate) -> np.ndarray:
    """How much of each plug-in component is the models' error."""
    if not isinstance(found.outcome, TreeFit):
        return found.plug_in - found.corrected
    first, second = halves(sample, found.outcome.learner)
    x = sample.profiles(TREE_PREDICTIONS // 5)
    terms = patient_terms(
        lambda part: (first.means(part) - second.means(part)) / 2, found.assignment, x, TREE_BLOCK
    )
    return totals(terms, 0.0)


def p_values(sample: DecomposedPatients, found: Estimate) -> np.ndarray:
    """For each component being zero; NaN where there is no test."""
    values = np.full(len(NAMES), np.nan)
    if isinstance(found.outcome, MixedFit):
        values[[PROVIDER, MODIFICATION]] = likelihood_ratio_tests(sample, found.outcome)
    return values


def left_shrunken(tests: np.ndarray, correction: str) -> np.ndarray:
    """The components that "auto" leaves as the mixed model predicts them."""
    left = np.zeros(len(NAMES), bool)
    if correction == "auto":
        left[[MODIFICATION, SELECTION]] = tests[MODIFICATION] >= EVIDENCE
        left[PROVIDER] = tests[PROVIDER] >= EVIDENCE and not tests[MODIFICATION] < EVIDENCE
    return left


def reported(sample: DecomposedPatients, found: Estimate, uncorrected: np.ndarray) -> np.ndarray:
    """Corrected but for the components in the mask, and with no variance below zero."""
    values = np.maximum(np.where(uncorrected, found.plug_in, found.corrected), FLOOR)
    if sample.family.known_variance and not uncorrected[RESIDUAL]:
        values[RESIDUAL] = max(values[RESIDUAL] + found.corrected.sum() - values.sum(), 0)
    return values


# A draw is only a deviation from the estimate, so a few hundred case mixes measure it well enough.
DRAW_PREDICTIONS = 200_000
STREAM = (5, 0)

Sampler = Callable[[np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class PosteriorDraw:
    """Section 2.3 of the paper, with a Bayesian bootstrap of the case mix, which the paper holds fixed."""

    outcome: FixedFit | MixedFit
    assignment: AssignmentPosterior
    x: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, sample: DecomposedPatients, found: Estimate) -> "PosteriorDraw":
        assert not isinstance(found.outcome, TreeFit)
        assignment = AssignmentPosterior.of(found.assignment, sample)
        return cls(found.outcome, assignment, sample.profiles(DRAW_PREDICTIONS), found.terms)

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        model = self.outcome.draw(rng)
        drawn = totals(patient_terms(model.means, self.assignment.draw(rng), self.x), model.residual)
        weights = rng.standard_exponential(len(self.terms))
        residual = None if model.residual is None else 0.0
        return drawn + totals(self.terms, residual, weights) - totals(self.terms, residual)


@dataclass(frozen=True)
class Resample:
    """Section 4 of the paper: patients are drawn with replacement, and all three models fitted again."""

    sample: DecomposedPatients
    outcome: OutcomeFit

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        rows = np.sort(rng.integers(len(self.sample.y), size=len(self.sample.y)))
        return again(self.sample.take(rows), self.outcome).corrected


def replicate(sampler: Sampler, found: Estimate, replicates: int, seed: int, mapper: Mapper) -> np.ndarray:
    """(replicates, 8), with the corrected estimate as median: on the mean, skew would cut the top short."""
    draws = np.array(repeat(sampler, replicates, seed, mapper, STREAM))
    return draws - np.median(draws, axis=0) + np.maximum(found.corrected, FLOOR)


def summarize(draws: np.ndarray, values: np.ndarray, tests: np.ndarray, confidence: float) -> pd.DataFrame:
    """Percentile intervals, stretched to hold the reported `values`, and to zero where a test allows it."""
    tail = (1 - confidence) / 2
    columns = {"se": draws.std(axis=0, ddof=1)}
    shares = draws / draws.sum(axis=1, keepdims=True)
    for prefix, each, point in (("", draws, values), ("share_", shares, values / values.sum())):
        lower, upper = np.quantile(each, [tail, 1 - tail], axis=0, method="weibull")
        columns[f"{prefix}lower"] = np.where(tests > tail, 0, np.clip(lower, FLOOR, point))
        columns[f"{prefix}upper"] = np.maximum(upper, point)
    return pd.DataFrame(columns)
