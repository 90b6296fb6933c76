"""The statistics behind contrasts and confidence sets for ranks, which compare the method's estimates.

An estimate and its standard error mislead when events are rare, when few patients carry the weight, and
when a model bridges a gap in case mix. So each provider is also read a second way, as the excess of its own
weighted patients' outcomes over their expected ones. A difference counts only if both readings show it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr, stdtrit

from casemix.methods.compare.covariance import Covariance, covariance_of
from casemix.methods.compare.reaches import Events, Residuals
from casemix.methods.core import Cohort, Fit, Groups, Link, Outcome, Target, Weights
from casemix.methods.core.fit import RELAXED
from casemix.methods.model.risk import RiskModel

# Where a provider has no patients like the target's, its slopes are taken to differ from the common ones
# with a standard deviation of this share of them.
SLOPE_DOUBT = 0.5


@dataclass(frozen=True)
class Patients(Groups):
    """Those of the providers that are compared. `rows` are their places in the cohort."""

    rows: np.ndarray
    w: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """Arrays have a value for each provider that `kept` marks: those with an estimate and a standard error.

    shares   of patients, which weight the average
    excess   weighted observed less expected; it averages to 0
    doubt    a standard error for extrapolation, which the method's own does not hold
    freedom  degrees of freedom of the outcome's variance; infinite where it follows from the mean
    borrowed the estimates come from a model of all providers, so the weights say little of their errors
    """

    kept: np.ndarray
    estimate: np.ndarray
    covariance: Covariance
    shares: np.ndarray
    excess: np.ndarray
    doubt: np.ndarray
    noise: Events | Residuals
    freedom: float
    patients: Patients
    borrowed: bool

    @property
    def average(self) -> float:
        return float(self.shares @ self.estimate)

    @property
    def readings(self) -> np.ndarray:
        """(2, providers) the lower and the higher of the two readings."""
        return np.sort([self.estimate, self.average + self.excess], axis=0)

    def critical(self, deviate: np.ndarray | float) -> np.ndarray:
        """Student's critical value with the same tail as a normal one."""
        return np.asarray(deviate) if np.isinf(self.freedom) else -stdtrit(self.freedom, ndtr(-deviate))

    def reach(self, rows: np.ndarray, critical: np.ndarray) -> np.ndarray:
        """(2, rows) how far below and above its reading each true value may lie."""
        normal = critical * np.sqrt(self.covariance.variances[rows].clip(min=0))
        return np.hypot(np.maximum(normal, self.noise.reach(rows, critical)), critical * self.doubt[rows])


def gather(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, fit: Fit, risk: RiskModel, seed: int
) -> Evidence | None:
    """None if no provider has both an estimate and a standard error."""
    kept = np.isfinite(fit.estimate) & np.isfinite(fit.se)
    if not kept.any():
        return None
    everyone = np.where(np.isnan(weights.values), cohort.equal_weights, weights.values)
    rows, groups = np.flatnonzero(cohort.spread(kept)), cohort.select(kept)
    shares = groups.sizes / len(rows)
    w, y = np.nan_to_num(outcome.shares(cohort, everyone))[rows], outcome.y[rows]
    expected = _recalibrated(risk.result(risk.score[rows]), y, w * groups.spread(shares), outcome.family.link)
    patients = Patients(groups.starts, rows, w, y - expected)
    noise: Events | Residuals
    if outcome.family.known_variance and not outcome.censored:
        freedom, noise = np.inf, Events.of(w, y, expected, groups)
    else:
        freedom = max(1.0, len(rows) - len(groups) - risk.root.shape[1])
        noise = Residuals.of(w, patients.residual, groups)
    # The slopes on the scale of the result, for the average patient.
    slopes = (
        risk.slopes[: len(target.means)]
        * np.mean(risk.result(risk.score + 0.01) - risk.result(risk.score))
        / 0.01
    )
    doubt = SLOPE_DOUBT * np.abs(_bridged(cohort, target, everyone, fit) @ slopes)[kept]
    excess = patients.sums(w * patients.residual)
    covariance = covariance_of(fit, kept, seed)
    return Evidence(
        kept, fit.estimate[kept], covariance, shares, excess, doubt, noise, freedom, patients, fit.borrowed
    )


def _recalibrated(expected: np.ndarray, y: np.ndarray, w: np.ndarray, link: Link) -> np.ndarray:
    """Shifted to be right on average for the weighted patients, who may be a corner of the cohort."""
    if link.linear:
        return expected + w @ (y - expected)
    if link is Link.LOG:
        return expected * max(w @ y, 0) / (w @ expected)
    # The bounds keep the shift finite when the weighted patients have no events.
    odds, goal = logit(expected.clip(1e-12, 1 - 1e-12)), np.clip(w @ y, 0.5 / len(y), 1 - 0.5 / len(y))
    for _ in range(20):
        expected = expit(odds).clip(1e-12, 1 - 1e-12)
        step = (goal - w @ expected) / (np.abs(w) @ (expected * (1 - expected)))
        if abs(step) < 1e-10:
            break
        odds = odds + np.clip(step, -1, 1)
    return expected


def _bridged(cohort: Cohort, target: Target, w: np.ndarray, fit: Fit) -> np.ndarray:
    """(providers, columns) the gap left by the weights, on columns where the target is out of reach."""
    beyond = (cohort.out_of_reach(target.means) > 1e-9) | (fit.status == RELAXED)[:, None]
    return (cohort.weighted_case_mix(w) - target.means) * beyond
