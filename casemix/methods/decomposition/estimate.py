"""Fit the three models, and put their predictions into the decomposition."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core import Mapper
from casemix.methods.core.parallel import in_process
from casemix.methods.decomposition.assignment import Assignment, fit_assignment
from casemix.methods.decomposition.bias import added_by_noise, corrected, lost_to_shrinkage
from casemix.methods.decomposition.components import (
    FLOOR,
    MODIFICATION,
    NAMES,
    PROVIDER,
    RESIDUAL,
    SELECTION,
    patient_terms,
    totals,
)
from casemix.methods.decomposition.decomposition_options import TREES
from casemix.methods.decomposition.fixed import FixedFit, fit_fixed
from casemix.methods.decomposition.mixed import MixedFit, fit_random_levels, likelihood_ratio_tests
from casemix.methods.decomposition.sample import Sample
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


def estimate(sample: Sample, model: str, seed: int = 0, mapper: Mapper = in_process) -> Estimate:
    if model in TREES:
        return _evaluate(sample, fit_tuned(sample, model, seed, mapper), sample.profiles(TREE_PREDICTIONS))
    return _evaluate(sample, fit_fixed(sample) if model == "fixed" else fit_random_levels(sample), sample.x)


def again(sample: Sample, first: OutcomeFit) -> Estimate:
    """The same estimator on other patients. Trees keep their settings."""
    if isinstance(first, TreeFit):
        return _evaluate(sample, fit_trees(sample, first.learner), sample.profiles(TREE_PREDICTIONS))
    return estimate(sample, "fixed" if isinstance(first, FixedFit) else "mixed")


def _evaluate(sample: Sample, outcome: OutcomeFit, x: np.ndarray) -> Estimate:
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


def noise(sample: Sample, found: Estimate) -> np.ndarray:
    """How much of each plug-in component is the models' error."""
    if not isinstance(found.outcome, TreeFit):
        return found.plug_in - found.corrected
    first, second = halves(sample, found.outcome.learner)
    x = sample.profiles(TREE_PREDICTIONS // 5)
    terms = patient_terms(
        lambda part: (first.means(part) - second.means(part)) / 2, found.assignment, x, TREE_BLOCK
    )
    return totals(terms, 0.0)


def p_values(sample: Sample, found: Estimate) -> np.ndarray:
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


def reported(sample: Sample, found: Estimate, uncorrected: np.ndarray) -> np.ndarray:
    """Corrected but for the components in the mask, and with no variance below zero."""
    values = np.maximum(np.where(uncorrected, found.plug_in, found.corrected), FLOOR)
    if sample.family.known_variance and not uncorrected[RESIDUAL]:
        values[RESIDUAL] = max(values[RESIDUAL] + found.corrected.sum() - values.sum(), 0)
    return values
