"""What tests, funnels and best estimates need from a kind of outcome.

A patient's `score` sums the covariates' effects on the model's own scale, such as log-odds. A provider's
`level` is added to the scores of all its patients, and is 0 for an average provider.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from casemix.common.errors import InputError
from casemix.methods.core import Cohort, Link, Outcome
from casemix.methods.model.scales import Scale
from casemix.methods.numerics.target_patients import Response

# A level this far out, on a logarithmic scale, stands for no events or only events.
FARTHEST = 25.0


@dataclass(frozen=True)
class Likelihood(ABC):
    """Each provider's likelihood for its level. Arrays are (providers,), and a provider may have no patients.

    dispersion  how many times more its total varies than `_at` assumes; NaN where there is no telling
    offset      added to every level
    """

    dispersion: np.ndarray
    offset: np.ndarray

    @abstractmethod
    def _at(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood, its slope and its information, at (providers, k) levels."""

    @abstractmethod
    def funnel_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each provider's volume, and the value that the funnel plots: a ratio, or a difference."""

    @abstractmethod
    def made_up(self, volumes: np.ndarray, values: np.ndarray) -> Self:
        """Providers with ordinary patients at these places on the funnel, for drawing its limits."""

    def at(self, levels: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `_at`, allowing for the dispersion. Levels may also be (providers,)."""
        found = self._at(levels.reshape(len(levels), -1) + self.offset[:, None])
        return tuple((each / self.dispersion[:, None]).reshape(levels.shape) for each in found)

    def shifted(self, levels: np.ndarray | float) -> Self:
        """With these levels as the new zero."""
        return replace(self, offset=self.offset + levels)

    def inflated(self, factor: np.ndarray) -> Self:
        return replace(self, dispersion=self.dispersion * factor)

    def undispersed(self) -> Self:
        return replace(self, dispersion=np.ones(len(self.offset)))

    def for_estimates(self) -> Self:
        """With the noise that a typical provider has, where that differs from the noise in the tails."""
        return self

    def peak(self, precision: float = 0.0, among: np.ndarray | None = None) -> np.ndarray:
        """The most likely levels under a normal prior about 0, or the one level that those `among` share."""
        levels, last, reach = np.zeros((3, len(self.offset)))
        reach += self.stride
        if not precision and among is None:
            levels = self._first_guess()
        for _ in range(100):
            _, slope, information = self.at(levels)
            if among is not None:
                slope, information = (
                    np.full(len(levels), each[among].sum()) for each in (slope, information)
                )
            slope = slope - precision * levels
            # Halving the reach at each turn makes this bisection at worst.
            reach = np.where(slope * last < 0, reach / 2, reach)
            last = np.nan_to_num(slope / (information + precision + 1e-300)).clip(-reach, reach)
            last *= np.abs(levels) < FARTHEST * self.stride
            levels = levels + last
            if np.abs(last).max() < 1e-7:
                break
        return levels

    def _first_guess(self) -> np.ndarray:
        return np.zeros(len(self.offset))

    @property
    def common(self) -> bool:
        """Most patients have the event, so the funnel counts those who do not."""
        return False

    @property
    def stride(self) -> float:
        """The furthest that a step of Newton's method may go."""
        return 1.5

    def deviates(self) -> np.ndarray:
        """The normal deviate that is as extreme as each provider's total would be at level 0.

        This is the signed root of the likelihood ratio, corrected to be near the mid-p value of a count.
        """
        levels = self.peak()
        (best, _, information), at_zero = self.at(levels), self.at(0 * levels)[0]
        # With no events the mid-p value is half their probability, which the correction cannot give.
        edge = information * self.dispersion < 1e-6
        wald = np.where(edge, np.nan, np.abs(levels) * np.sqrt(information))
        return np.sign(levels) * corrected_root(best - at_zero, wald)


def corrected_root(gain: np.ndarray, wald: np.ndarray) -> np.ndarray:
    """Barndorff-Nielsen's r*, from the gain in log-likelihood. `wald` is NaN at an end of the range."""
    root = np.sqrt(2 * np.maximum(gain, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = log_ndtr(-root - np.where(root > 1e-3, np.log(wald / root) / root, 0))
    # Chernoff's bound always holds, and takes over near an end of the range.
    tail = np.where(np.isnan(wald), -gain - np.log(2), np.minimum(tail, -gain))
    return -ndtri_exp(np.minimum(tail, np.log(0.5)))


@dataclass(frozen=True)
class Linked:
    """A patient's result at a score: origin + unit × the inverse link."""

    link: Link
    origin: float = 0.0
    unit: float = 1.0

    def mean(self, score: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * self.link.mean(score)

    def slope(self, score: np.ndarray) -> np.ndarray:
        return self.unit * self.link.slope(score)


@dataclass(frozen=True)
class ModelForm:
    """How one kind of outcome is modelled.

    scale  the outcome in working units, before any term is fitted; `units` takes them to the outcome's
    fit    gives the risk model on a cohort, which may have learned terms among its columns
    """

    scale: Scale
    units: Linked
    fit: Callable[[Cohort], "RiskModel"]


@dataclass(frozen=True)
class Imputed:
    """rows     (patients,) marks those with an imputed covariate
    changes  (those patients, draws) the expected outcome under each draw, less that in the model
    """

    rows: np.ndarray
    changes: np.ndarray


@dataclass(frozen=True)
class RiskModel(ABC):
    """Slopes are learned within providers, so that no covariate can absorb the effect of a provider.

    score    (patients,) with one common level, at which expected equals observed overall
    slopes   (columns,) whose covariance is root @ root.T
    unknown  (columns, directions) what no provider's patients vary in; the slopes are 0 there
    response from a score to what is reported, such as a risk
    """

    cohort: Cohort
    outcome: Outcome
    score: np.ndarray
    slopes: np.ndarray
    root: np.ndarray
    unknown: np.ndarray
    response: Response
    imputed: Imputed | None = field(default=None, kw_only=True)

    def result(self, score: np.ndarray) -> np.ndarray:
        """What is reported for a patient with this score, such as a risk. It works on any shape."""
        return self.response.mean(score)

    @abstractmethod
    def information(self, score: np.ndarray) -> np.ndarray:
        """(patients,) what each says about the provider's level."""

    @abstractmethod
    def likelihood(self, rows: np.ndarray) -> Likelihood:
        """From the patients in a mask."""

    @property
    def usual_spread(self) -> float:
        """A standard deviation of levels that would surprise nobody. It sets the scale of the priors."""
        return 0.25

    @property
    def has_ratios(self) -> bool:
        """Whether one result can be called a multiple of another."""
        return self.outcome.family.counts_events

    @property
    def observed(self) -> np.ndarray:
        """(patients,) what is summed for a provider's observed total."""
        return self.outcome.y

    @property
    def observed_as_read(self) -> np.ndarray:
        """With extreme values as they stand, for showing."""
        excess = self.outcome.excess
        return self.observed if excess is None else self.observed + excess * self.outcome.sizes

    def with_scores(self, score: np.ndarray, variances: np.ndarray, spent: float) -> Self:
        """With a richer model's scores, its patients' `variances`, and the freedom that it took."""
        return replace(self, score=score)

    def mean(self, score: np.ndarray) -> np.ndarray:
        """(patients,) the expectation of `observed`."""
        return self.result(score)

    def foretold(self, score: np.ndarray) -> np.ndarray:
        """(patients,) what each would have had at this score, which readers are shown beside `observed`."""
        return self.mean(score)

    @property
    def expected(self) -> np.ndarray:
        return self.mean(self.score)

    def imputation_variance(self, rows: np.ndarray) -> np.ndarray:
        """(providers,) what imputing adds to the variance of a level, on the patients in a mask.

        For an expected total it is (1 + 1/m) B, where B is the variance between m draws (Rubin 1987), plus
        the square of the model's distance from their mean. The total's slope takes that to the level.
        """
        if self.imputed is None:
            return np.zeros(len(self.cohort))
        own, changes = self.imputed.rows, self.imputed.changes
        labels, providers = self.cohort.labels[own], len(self.cohort)
        totals = np.array([np.bincount(labels, draw * rows[own], providers) for draw in changes.T])
        variance = (1 + 1 / len(totals)) * totals.var(axis=0, ddof=1) + totals.mean(axis=0) ** 2
        slope = self.cohort.sums((self.mean(self.score + 1e-4) - self.expected) * rows) / 1e-4
        return variance / np.maximum(slope**2, 1e-100)

    def on_own_scale(self, events: np.ndarray) -> np.ndarray:
        """(providers,) totals of `observed`, as the likelihood counts them."""
        return events

    def level_of(self, rows: np.ndarray) -> float:
        """The common level at which expected equals observed among the patients in a mask."""
        return float(self.likelihood(rows).undispersed().peak(among=np.ones(len(self.cohort), bool))[0])

    def levelled(self) -> Self:
        return replace(self, score=self.score + self.level_of(np.ones(len(self.score), bool)))

    def simulated(self, score: np.ndarray, rng: np.random.Generator) -> Outcome:
        """New outcomes for the same patients, were these their true scores."""
        raise InputError(f"Outcomes of the kind {self.outcome.family.name!r} cannot be simulated.")
