"""One test a provider: do its own patients' outcomes differ from those expected at an average provider?

Nothing is shrunk and nothing is weighted. P-values, flags, signals and the funnel all come from this test.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from casemix.methods.compare.covariance import Covariance
from casemix.methods.core import Groups
from casemix.methods.model.risk import Likelihood, RiskModel
from casemix.methods.numerics.repeated_rows import design_effects
from casemix.methods.numerics.short_follow_up import too_short

# As in UK national audits: outside two-sided 95% limits, and outside 99.8%.
SIGNALS = {"alert": 0.95, "alarm": 0.998}
# The usual spread is measured with this share of providers at each end pulled in (Spiegelhalter 2005).
WINSORISED = 0.1
STEP = 1e-4
TINY = 1e-300


@dataclass(frozen=True)
class Tests:
    """Arrays are (providers,), but for `rows`, which marks the patients tested.

    counted     the providers that make the average
    level       the average provider's, at which their expected total equals their observed
    plain       each one's likelihood, with 0 at the average
    covariance  of the providers' excesses over the average, were all alike
    doubted     those who were asked to be left out of the average, if any were
    """

    risk: RiskModel
    rows: np.ndarray
    counted: np.ndarray
    level: float
    plain: Likelihood
    covariance: Covariance
    doubted: np.ndarray | None = None

    @classmethod
    def of(cls, risk: RiskModel, rows: np.ndarray, uncounted: np.ndarray | None = None) -> Self:
        """Test each provider's level, on the patients in `rows`, against that of the average provider.

        The average is the level at which the counted providers' expected total equals their observed. The
        statistic is the signed root of the likelihood ratio, r = sign(level) √(2 [l(level) − l(0)]), with
        the correction r + log(u / r) / r of Barndorff-Nielsen (1986), where u is the Wald statistic. Counts
        use the mid-p value instead (Lancaster 1961). Each likelihood is first widened for a patient's
        repeated rows and for imputed covariates, and in `likelihood` for error in the average and in the
        slopes.
        """
        cohort = risk.cohort
        if not rows.any():
            return cls._of_nobody(risk)
        short = too_short(risk.outcome, cohort, extrapolates=True) != ""
        counted = (cohort.sums(rows) > 0) & ~short
        if uncounted is not None and (counted & ~uncounted).any():
            counted = counted & ~uncounted
        repeats = design_effects(cohort, risk.outcome, rows)
        uncentred = risk.likelihood(rows).inflated(np.where(short, np.nan, repeats))
        average = uncentred.undispersed().peak(among=counted)
        plain = uncentred.shifted(average)
        if risk.imputed is not None:
            precision = plain.at(np.zeros(len(cohort)))[2]
            plain = plain.inflated(1 + precision * risk.imputation_variance(rows))
        weights = risk.information(risk.score + average[0]) * rows
        level = risk.level_of(rows & cohort.spread(counted))
        return cls(risk, rows, counted, level, plain, _covariance(risk, plain, weights, counted), uncounted)

    @classmethod
    def _of_nobody(cls, risk: RiskModel) -> Self:
        """No patient is like the target, so no provider has a test."""
        everyone = cls.of(risk, np.ones(len(risk.score), bool))
        plain = everyone.plain.inflated(np.full(len(risk.cohort), np.nan))
        return replace(everyone, rows=~everyone.rows, counted=np.zeros(len(risk.cohort), bool), plain=plain)

    @cached_property
    def patients(self) -> np.ndarray:
        return self.risk.cohort.sums(self.rows.astype(int))

    @property
    def raw(self) -> np.ndarray:
        """The unadjusted result of the patients tested."""
        found, some = np.full(len(self.patients), np.nan), self.patients > 0
        if not some.any():
            return found
        found[some] = self.risk.outcome.take(np.flatnonzero(self.rows)).raw(
            Groups.of_sizes(self.patients[some])
        )
        return found

    @cached_property
    def observed(self) -> np.ndarray:
        return self.risk.cohort.sums(self.risk.observed_as_read * self.rows)

    @cached_property
    def expected(self) -> np.ndarray:
        return self.risk.cohort.sums(self.risk.foretold(self.risk.score + self.level) * self.rows)

    @cached_property
    def likelihood(self) -> Likelihood:
        """Allowing for error in the average and in the slopes."""
        own = self.covariance.own
        factor = self.covariance.variances / np.where(own > 1e-9, own, np.nan)
        return self.plain.inflated(np.where(factor > 1e-6, factor, np.nan))

    @cached_property
    def deviates(self) -> np.ndarray:
        """Positive where the provider's result is higher than expected, and NaN where there is no test."""
        found = self.likelihood.deviates() * self.sign
        return np.where(np.isnan(self.likelihood.dispersion), np.nan, found)

    @property
    def sign(self) -> int:
        """Whether a result rises with the level. Time alive falls as the hazard rises."""
        low, high = self.risk.result(np.median(self.risk.score) + np.array([-1.0, 1.0]))
        return -1 if high < low else 1

    @property
    def p_values(self) -> np.ndarray:
        return 2 * ndtr(-np.abs(self.deviates))

    @cached_property
    def q_values(self) -> np.ndarray:
        """The least false discovery rate at which each is flagged (Benjamini and Hochberg 1995).

        Each discovery lowers the bar for the next, so a doubted provider is none in the others' reckoning.
        """
        p_values, doubted = self.p_values, self.doubted
        found = false_discovery_rates(p_values)
        if doubted is None or not doubted.any():
            return found
        without = false_discovery_rates(np.where(doubted & np.isfinite(p_values), 1, p_values))
        return np.where(doubted, found, without)

    @cached_property
    def precision(self) -> np.ndarray:
        """Of each provider's level, at the average."""
        return self.covariance.own / (self.plain.dispersion * self.likelihood.dispersion)

    @cached_property
    def ordinary(self) -> tuple[float, float]:
        """An ordinary provider's precision for a unit of volume, and how its mark moves with its level."""
        one = self.plain.made_up(np.ones(1), np.full(1, float(self.risk.outcome.family.counts_events)))
        high, low = (one.shifted(step).funnel_axes()[1][0] for step in (-STEP, STEP))
        return one.at(np.zeros(1))[2][0], (high - low) / (2 * STEP)

    @cached_property
    def plotted_precision(self) -> np.ndarray:
        """That of an ordinary provider whose mark on the funnel would be as precise."""
        if not self.risk.outcome.family.counts_events:
            return self.precision
        # Among patients at high risk, the same change in level moves the ratio less.
        low, high = (self.plain.shifted(step).funnel_axes()[0] + 1e-300 for step in (-STEP, STEP))
        own = np.maximum(np.abs(np.log(high / low)) / (2 * STEP), 1e-9)
        return self.precision * (self.ordinary[1] / own) ** 2

    @cached_property
    def usual_spread(self) -> tuple[float, float]:
        """How many times more the deviates scatter than by chance (φ), and the variance behind that (τ²).

        τ² is the variance at which z / √(1 + τ² × precision) scatter as normal deviates do, both being
        winsorised. It is the additive model of Spiegelhalter (2005), solved exactly and not by moments.
        """
        tested = np.isfinite(self.deviates) & self.counted
        z, precision = self.deviates[tested], self.plotted_precision[tested]
        if len(z) < 2:
            return np.nan, 0.0
        # What winsorising leaves of the mean square of so many normal deviates.
        chance = _winsorised(ndtri((np.arange(len(z)) + 0.5) / len(z)))

        def scatter(variance: float) -> float:
            return _winsorised(z / np.sqrt(1 + variance * precision)) / chance

        if scatter(0.0) <= 1:
            return scatter(0.0), 0.0
        most = (z**2 / precision).max() / chance
        return scatter(0.0), brentq(lambda variance: scatter(variance) - 1, 0, most, xtol=1e-12 * most)

    @property
    def beyond_usual(self) -> np.ndarray:
        """Deviates against the spread of ordinary providers on the funnel, rather than against chance."""
        return self.deviates / np.sqrt(1 + self.usual_spread[1] * self.plotted_precision)


def _covariance(risk: RiskModel, plain: Likelihood, weights: np.ndarray, counted: np.ndarray) -> Covariance:
    """Of each provider's score less its share of the counted providers' total, were all alike.

    With information I, variance V and share s = I / ΣI, the delta method gives
    Cov(j, k) = Vⱼ [j = k] − sⱼVₖ − sₖVⱼ + sⱼsₖ ΣV + IⱼIₖ gⱼᵀ Σ gₖ,
    where g is a provider's case mix less the average's, and Σ is the covariance of the slopes. Only counted
    providers enter the sums and the middle terms. `weights` is each patient's information.
    """
    cohort = risk.cohort
    totals = cohort.sums(weights)
    counted_total = max(totals[counted].sum(), TINY)
    moments = cohort.weighted_case_mix(weights)
    case_mix = moments / totals.clip(min=TINY)[:, None]
    gaps = (case_mix - moments[counted].sum(axis=0) / counted_total) @ risk.root
    # The information expected at the average, which an outlier's own result would otherwise change.
    _, _, observed_information = plain.undispersed().at(np.zeros(len(cohort)))
    information = totals * observed_information[counted].sum() / counted_total
    variance = information * plain.dispersion
    shares = information / max(information[counted].sum(), TINY)
    counted_variance = np.where(counted, variance, 0)
    through_slopes = information[:, None] * gaps
    left = np.column_stack([-shares, shares * counted_variance.sum() - counted_variance, through_slopes])
    right = np.column_stack([counted_variance, shares, through_slopes])
    return Covariance(variance, left, right)


def false_discovery_rates(p_values: np.ndarray) -> np.ndarray:
    """The q-values of Benjamini and Hochberg (1995): the least m·p/rank at each rank or any later one."""
    q_values, tested = np.full(len(p_values), np.nan), np.flatnonzero(np.isfinite(p_values))
    descending = tested[np.argsort(-p_values[tested], kind="stable")]
    scaled = p_values[descending] * len(tested) / np.arange(len(tested), 0, -1)
    q_values[descending] = np.minimum(np.minimum.accumulate(scaled), 1)
    return q_values


def outside(deviates: np.ndarray) -> np.ndarray:
    """The widest of the signals' limits that each deviate is beyond, or 0."""
    levels = sorted(SIGNALS.values(), reverse=True)
    return np.select([np.abs(deviates) > ndtri((1 + level) / 2) for level in levels], levels, 0.0)


def _winsorised(z: np.ndarray) -> float:
    """The mean square of the deviates, with those at each end pulled in (Spiegelhalter 2005)."""
    cut = round(WINSORISED * len(z))
    ordered = np.sort(z)
    lowest, highest = ordered[cut], ordered[-1 - cut]
    return float(np.mean(np.clip(z, lowest, highest) ** 2))
