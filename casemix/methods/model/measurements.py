"""The risk model for a measurement. A provider adds to it or, if it is skewed as costs are, multiplies it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtr

from casemix.methods.core import Cohort, Link, Outcome
from casemix.methods.model.noise import patient_variances
from casemix.methods.model.residual_pool import FEWEST, ResidualPool
from casemix.methods.model.risk import Likelihood, Linked, ModelForm, RiskModel
from casemix.methods.model.scales import Additive, Multiplicative
from casemix.methods.numerics.design import covariance_root, descend, split_directions

# An outcome is tried on the logarithmic scale too if it is this skewed, and at most this share is negative.
SKEWED, REFUNDS = 0.5, 0.02
# Skewness is measured with this share of values at each end pulled in, so that no one row decides it.
TRIMMED = 0.002
# Of the mean. It keeps logarithms finite where a provider's outcomes, or a rare level's, are all zero.
FLOOR = 0.01
# Means of up to this many patients are resampled, so many times.
FEW, DRAWS = 48, 2000


@dataclass(frozen=True)
class MeanResiduals(Likelihood):
    """A residual is the outcome less the expected in `unit`s or, if `relative`, over the expected less 1."""

    patients: np.ndarray
    means: np.ndarray
    pool: ResidualPool
    relative: bool
    unit: float

    @property
    def stride(self) -> float:
        return 1.5 if self.relative else np.inf

    def _left(self, levels: np.ndarray) -> np.ndarray:
        """(providers, k) mean residuals at these levels."""
        means = self.means[:, None]
        return (
            np.maximum(1 + means, FLOOR) * np.exp(-levels.clip(-300, 300)) - 1
            if self.relative
            else means - levels
        )

    def _at(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left, size = self._left(levels), self.patients[:, None] / self.pool.variance
        if self.relative:
            return -size * (left + levels), size * left, size * (1 + left)
        return -size * left**2 / 2, size * left, size * np.ones_like(left)

    def for_estimates(self) -> Self:
        """With a longer tail than the gamma's, most means of a few patients scatter less than it supposes."""
        if not self.relative:
            return self
        sizes, pool = np.arange(1, FEW + 1), self.pool
        draws = np.random.default_rng(0).choice(1 + pool.values, (DRAWS, FEW), p=pool.shares)
        # The shape of the gamma distribution whose logarithm has the variance that these means' have.
        shapes = 1 / (np.log(np.maximum(draws.cumsum(axis=1) / sizes, FLOOR)).var(axis=0) + 1e-300) + 0.5
        excess = np.interp(self.patients, sizes, (1 - sizes / (pool.variance * shapes)).clip(0, 0.7))
        return self.inflated(1 - excess * FEW / self.patients.clip(min=FEW))

    def deviates(self) -> np.ndarray:
        """From the residuals' own distribution, since no textbook one has the tail that costs have."""
        found = self.pool.deviates(self._left(self.offset[:, None])[:, 0], self.patients / self.dispersion)
        # Student's tail allows for the variance having been estimated.
        return -np.sign(found) * ndtri(np.maximum(stdtr(self.pool.freedom, -np.abs(found)), 1e-300))

    def funnel_axes(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.unit * self._left(self.offset[:, None])[:, 0]
        return self.patients, np.where(self.patients > 0, values, np.nan)

    def made_up(self, volumes: np.ndarray, values: np.ndarray) -> Self:
        pool = replace(self.pool, freedom=np.full(len(volumes), np.median(self.pool.freedom)))
        ones = np.ones(len(volumes))
        return replace(
            self, dispersion=ones, offset=0 * ones, patients=volumes, means=values / self.unit, pool=pool
        )


@dataclass(frozen=True)
class MeasurementRisk(RiskModel):
    """A score is the logarithm of the outcome in `unit`s if `relative`, and else the outcome in `unit`s.

    `noise` (patients,) is each one's variance over the average patient's. `spent` is the degrees of freedom
    that the slopes took.
    """

    relative: bool
    unit: float
    noise: np.ndarray
    spent: float

    def with_scores(self, score: np.ndarray, variances: np.ndarray, spent: float) -> Self:
        return replace(self, score=score, noise=variances / variances.mean(), spent=spent)

    def information(self, score: np.ndarray) -> np.ndarray:
        return np.ones(len(score))

    @cached_property
    def residuals(self) -> np.ndarray:
        y = self.outcome.y
        return y / self.expected - 1 if self.relative else (y - self.expected) / self.unit

    @cached_property
    def within(self) -> np.ndarray:
        """Residuals about each provider's own level."""
        own = self.cohort.spread(self.cohort.means(self.residuals))
        return (self.residuals - own) / (np.maximum(1 + own, FLOOR) if self.relative else 1)

    @property
    def has_ratios(self) -> bool:
        return self.relative

    @property
    def usual_spread(self) -> float:
        # What the default is for an event of ordinary risk, in standard deviations of the noise.
        return min(0.12 * float(self.within.std()), 0.25) + 1e-12

    def likelihood(self, rows: np.ndarray) -> MeanResiduals:
        labels, residuals, providers = self.cohort.labels[rows], self.residuals[rows], len(self.cohort)
        patients = np.bincount(labels, minlength=providers).astype(float)
        means = np.bincount(labels, residuals, providers) / patients.clip(min=1)
        spent = self.spent * rows.mean()
        person = None if self.outcome.patient is None else self.outcome.patient[rows]
        noise = self.noise[rows]
        evened = means[labels] + (residuals - means[labels]) / np.sqrt(noise)
        pool, dispersion = ResidualPool.of(evened, labels, providers, self.relative, spent, person)
        dispersion *= np.where(patients > 0, np.bincount(labels, noise, providers) / patients.clip(min=1), 1)
        unit = float(self.outcome.y[rows].mean()) if self.relative else self.unit
        return MeanResiduals(dispersion, np.zeros(providers), patients, means, pool, self.relative, unit)

    def level_of(self, rows: np.ndarray) -> float:
        observed, expected = self.outcome.y[rows].mean(), self.expected[rows].mean()
        return float(
            np.log(max(observed / expected, 1e-9)) if self.relative else (observed - expected) / self.unit
        )

    @cached_property
    def _pool(self) -> ResidualPool:
        return self.likelihood(np.ones(len(self.score), bool)).pool

    def simulated(self, score: np.ndarray, rng: np.random.Generator) -> Outcome:
        mean = self.result(score)
        if not self.relative:
            return replace(self.outcome, y=mean + self.unit * rng.permutation(self.within))
        # A huge cost raises its own provider's level, so `within` has lost the tail that the pool keeps.
        noise = rng.choice(self._pool.values, len(score), p=self._pool.shares)
        return replace(self.outcome, y=mean * (1 + noise))


def of_measurements(cohort: Cohort, outcome: Outcome) -> ModelForm:
    relative = _is_relative(cohort, outcome)
    units = _units(outcome.y, relative)
    scale = (Multiplicative if relative else Additive).start(outcome.y / units.unit, cohort.groups)
    return ModelForm(scale, units, partial(_fit_with_noise, outcome, relative))


def _units(y: np.ndarray, relative: bool) -> Linked:
    if relative:
        return Linked(Link.LOG, unit=float(y.mean()))
    return Linked(Link.IDENTITY, unit=float(y.std()) or 1.0)


def _is_relative(cohort: Cohort, outcome: Outcome) -> bool:
    """Whether providers are better described as multiplying the outcome than as adding to it."""
    y = outcome.y
    inner = np.clip(y, *np.quantile(y, [TRIMMED, 1 - TRIMMED]))
    skewed = np.mean((inner - inner.mean()) ** 3) > SKEWED * inner.std() ** 3
    if not skewed or (y < 0).sum() > max(REFUNDS * len(y), 1) or y.mean() <= 0:
        return False
    additive, multiplicative = (_fit(outcome, relative, cohort) for relative in (False, True))
    # The typical error of each, by absolute values so that no single patient decides.
    levels = np.maximum(1 + cohort.spread(cohort.means(multiplicative.residuals)), FLOOR)
    typical = np.exp(np.log(multiplicative.expected * levels).mean())
    relative_error = np.abs(multiplicative.within).mean() * typical
    return bool(relative_error <= 1.001 * additive.unit * np.abs(additive.within).mean())


def _fit(outcome: Outcome, relative: bool, cohort: Cohort) -> MeasurementRisk:
    y, within, units = outcome.y, cohort.centred(cohort.x), _units(outcome.y, relative)
    root, unknown = split_directions(within.T @ within, len(y))
    columns = within @ root
    if relative:
        slopes = root @ _gamma_slopes(cohort, columns, np.where(y > 0, y / units.unit, FLOOR))
    else:
        slopes = root @ (y @ columns / units.unit)
    fitted = cohort.x @ slopes, slopes, root, unknown
    noise = np.ones(len(y)), root.shape[1]
    found = MeasurementRisk(cohort, outcome, *fitted, units, relative, units.unit, *noise).levelled()
    freedom = max(len(y) - len(cohort) - root.shape[1], 1)
    return replace(found, root=root * np.sqrt(found.within @ found.within / freedom))


def _fit_with_noise(outcome: Outcome, relative: bool, cohort: Cohort) -> MeasurementRisk:
    """A provider whose kinds of patient vary more must be allowed more."""
    found, left = _fit(outcome, relative, cohort), 1 - cohort.equal_weights
    if left.sum() < FEWEST or found.within.std() < 1e-9:
        return found
    variances = patient_variances(found.within**2, left, cohort.x, found.score)
    return replace(found, noise=variances / variances.mean())


def _gamma_slopes(cohort: Cohort, columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A gamma regression with a log link, and each provider's level profiled out."""

    def ratios(at: np.ndarray) -> np.ndarray:
        return y * np.exp((-columns @ at).clip(-300, 300))

    def newton(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        each = ratios(at)
        weights = each / cohort.spread(cohort.means(each))
        centred = columns - cohort.spread(cohort.means(weights[:, None] * columns))
        root = covariance_root((centred.T * weights) @ centred + 1e-6 * np.eye(len(at)))
        gradient = weights @ columns
        return root @ (root.T @ gradient), gradient

    return descend(
        lambda at: cohort.sizes @ np.log(cohort.means(ratios(at))), newton, np.zeros(columns.shape[1])
    )[0]
