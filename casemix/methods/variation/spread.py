"""Q, and the standard deviation between providers that it implies: the Kenya paper's section 3.3."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri

from casemix.common.errors import InputError, count
from casemix.methods.core import Cohort, Note, Outcome
from casemix.methods.numerics.repeated_rows import design_effects, deviations


class Reference(Protocol):
    """The distribution of Q(tau) when that tau is the true one."""

    def p_value(self, q: float) -> float: ...

    def mean(self, tau: float) -> float: ...

    def quantile(self, tau: float, share: float) -> float: ...


@dataclass(frozen=True)
class ChiSquare:
    freedom: int

    def p_value(self, q: float) -> float:
        return float(chdtrc(self.freedom, q))

    def mean(self, tau: float) -> float:
        return self.freedom

    def quantile(self, tau: float, share: float) -> float:
        return float(chdtri(self.freedom, 1 - share))


@dataclass(frozen=True, eq=False)
class Spread:
    """`mean` is the precision-weighted mean of providers, and `reliability` the median provider's."""

    q: float
    q_unweighted: float
    freedom: int
    p_value: float
    tau: float
    tau_lower: float
    tau_upper: float
    mean: float
    reliability: float


def comparable(estimate: np.ndarray, noise: np.ndarray, name: str = "se") -> tuple[np.ndarray, list[Note]]:
    """A mask of the providers that have both an estimate and a measure of its noise, called `name`."""
    kept = np.isfinite(estimate) & (noise > 0)
    found = int(kept.sum())
    if found < 2:
        raise InputError(f"Variation needs 2 or more providers with an estimate and its {name}, not {found}.")
    text = f"Left out for want of an estimate or its {name}: {count(len(kept) - found, 'provider')}."
    return kept, [] if kept.all() else [Note(text)]


def weighted_centre(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    return (precision * values).sum(axis=-1, keepdims=True) / precision.sum(axis=-1, keepdims=True)


def cochran(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Q along the last axis. Equation (5) centres on the plain mean, but only this form is chi-square."""
    return (precision * (values - weighted_centre(values, precision)) ** 2).sum(axis=-1)


def reliabilities(se: np.ndarray, tau: float) -> np.ndarray:
    """Inter-unit reliability: the share of an estimate's variance that is real."""
    return tau**2 / (tau**2 + se**2)


def measure_spread(
    estimate: np.ndarray, se: np.ndarray, confidence: float, reference: Reference | None = None
) -> Spread:
    """Invert the test. With the chi-square reference this is Paule-Mandel and the Q-profile interval."""
    freedom = len(estimate) - 1
    against = reference or ChiSquare(freedom)

    def q_at(tau: float) -> float:
        return float(cochran(estimate, 1 / (se**2 + tau**2)))

    def where_q_is(level: Callable[[float], float]) -> float:
        if q_at(0.0) <= level(0.0):
            return 0.0
        high = float(estimate.std())
        while q_at(high) > level(high):
            high *= 2
        return brentq(lambda tau: q_at(tau) - level(tau), 0.0, high, xtol=1e-10 * high)

    tail = (1 - confidence) / 2
    tau = where_q_is(against.mean)
    return Spread(
        q=q_at(0.0),
        q_unweighted=float((((estimate - estimate.mean()) / se) ** 2).sum()),
        freedom=freedom,
        p_value=against.p_value(q_at(0.0)),
        tau=tau,
        tau_lower=min(tau, where_q_is(lambda at: against.quantile(at, 1 - tail))),
        tau_upper=max(tau, where_q_is(lambda at: against.quantile(at, tail))),
        mean=float(weighted_centre(estimate, 1 / (se**2 + tau**2))[0]),
        reliability=float(np.median(reliabilities(se, tau))),
    )


def raw_tau(cohort: Cohort, outcome: Outcome, compared: np.ndarray) -> float:
    """Tau with no adjustment for case mix, as in the paper's Table 4."""
    means, scale = outcome.raw(cohort), deviations(outcome)
    squares = cohort.sums(((outcome.y - cohort.spread(means)) / scale) ** 2)[compared].sum()
    if not squares > 0:
        return np.nan
    own = cohort.sums((outcome.shares(cohort, cohort.equal_weights) * scale) ** 2)
    own *= design_effects(cohort, outcome, np.ones(len(scale), bool))
    variances = squares / (cohort.sizes[compared] - 1).sum() * own[compared]
    return measure_spread(means[compared], np.sqrt(variances), 0.95).tau


def cautions(spread: Spread) -> list[Note]:
    if spread.tau_upper > 0:
        return []
    text = (
        "The estimates agree more closely than their standard errors allow, so the test rejects every tau. "
        "The interval of 0 to 0 does not show that providers are identical."
    )
    return [Note(text, warning=True)]
