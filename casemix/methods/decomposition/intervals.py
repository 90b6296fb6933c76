"""Intervals from posterior draws or the bootstrap.

Both add a second helping of noise to components that are sums of squares, which with many small providers
moves a percentile interval clear of the truth. So replicates give the spread, and are then moved to centre
on the corrected estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.methods.core import Mapper
from casemix.methods.core.parallel import repeat
from casemix.methods.decomposition.assignment import AssignmentPosterior
from casemix.methods.decomposition.components import FLOOR, patient_terms, totals
from casemix.methods.decomposition.estimate import Estimate, OutcomeFit, again
from casemix.methods.decomposition.fixed import FixedFit
from casemix.methods.decomposition.mixed import MixedFit
from casemix.methods.decomposition.sample import Sample
from casemix.methods.decomposition.trees import TreeFit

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
    def of(cls, sample: Sample, found: Estimate) -> "PosteriorDraw":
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

    sample: Sample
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
