"""Funnel plots of observed against expected, with the overdispersion adjustment of Spiegelhalter (2005)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, pdtrik

from casemix.methods.compare.risk_model import Risk
from casemix.methods.core import Cohort, Outcome
from casemix.methods.core.display import Displayed

LEVELS = (0.95, 0.998)
WINSORISED = 0.1
POINTS = 60
REVERSED = "Most patients have this outcome, so the counts here are of those who did not."


@dataclass(frozen=True, repr=False, eq=False)
class Funnel(Displayed):
    """For events `value` is observed over expected events, and `volume` the expected events.
    For a measurement they are the mean of observed less expected, and the number of patients.

    providers  a row each; `outside` and `outside_adjusted` are the widest level that it is beyond, or 0
    limits     `lower` and `upper` by `level`, `adjusted` and `volume`, for drawing
    phi        the overdispersion factor, 1 where chance explains the scatter
    tau2       the variance between providers that the adjusted limits add; of √value for events
    reversed   patients without the event were counted, because most had it
    """

    providers: pd.DataFrame
    limits: pd.DataFrame
    phi: float
    tau2: float
    reversed: bool

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading = f"Observed against expected: phi {self.phi:.4g}, tau² {self.tau2:.4g}"
        return heading, self.providers, [REVERSED] * self.reversed


def funnel(cohort: Cohort, outcome: Outcome, risk: Risk) -> Funnel:
    observed, expected, ratio = (
        cohort.sums(outcome.y),
        cohort.sums(risk.expected),
        outcome.family.counts_events,
    )
    # Poisson limits are far too wide for a common event, such as survival, so its absence is counted.
    common = bool(ratio and outcome.y.mean() > 0.5)
    if common:
        observed, expected = cohort.sizes - observed, cohort.sums(1 - risk.expected)
    if ratio:
        # The square root has variance 1/(4·expected), and needs no special case for no events.
        volume, value, unit = expected, observed / expected, 0.25
        centred = np.sqrt(value) - 1
    else:
        volume = cohort.sizes.astype(float)
        value = centred = (observed - expected) / volume
        within = outcome.y - risk.expected - cohort.spread(value)
        freedom = len(within) - len(volume) - (risk.basis.shape[1] - 1)
        noisy = freedom > 0 and within.std() > 1e-10 * outcome.y.std()
        unit = within @ within / freedom if noisy else np.nan
    z = centred * np.sqrt(volume / unit)
    phi, tau2 = overdispersion(z, volume / unit)
    table = {"observed": observed, "expected": expected, "volume": volume, "value": value, "z": z}
    grid, curves = np.geomspace(0.9 * volume.min(), 1.05 * volume.max(), POINTS), []
    for column, added in (("outside", 0.0), ("outside_adjusted", tau2)):
        table[column] = np.zeros(len(z))
        for level in LEVELS:
            lower, upper = limits(volume, level, unit, added, ratio)
            table[column][(value < lower) | (value > upper)] = level
            lower, upper = limits(grid, level, unit, added, ratio)
            keys = {"level": level, "adjusted": column != "outside"}
            curves.append(pd.DataFrame({**keys, "volume": grid, "lower": lower, "upper": upper}))
    providers = pd.DataFrame({"provider": cohort.providers, **table})
    return Funnel(providers, pd.concat(curves, ignore_index=True), phi, tau2, common)


def overdispersion(z: np.ndarray, precision: np.ndarray) -> tuple[float, float]:
    """Phi from winsorised scores, and the method-of-moments variance between providers."""
    if len(z) < 2:
        return np.nan, 0.0
    phi = float(np.mean(np.clip(z, *np.quantile(z, [WINSORISED, 1 - WINSORISED])) ** 2))
    scale = precision.sum() - precision @ precision / precision.sum()
    return phi, float(np.maximum(0.0, (len(z) * phi - (len(z) - 1)) / scale))


def limits(
    volume: np.ndarray, level: float, unit: float, tau2: float, ratio: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A count is beyond the plain limits just when its exact Poisson tail is under (1 − level)/2."""
    tail = (1 - level) / 2
    half = -ndtri(tail) * np.sqrt(unit / volume + tau2)
    if not ratio:
        return -half, half
    lower = pdtrik(tail, volume) / volume
    # Where even one event is too unlikely, the limit lies between none and one.
    upper = (pdtrik(1 - tail, volume) + (-np.expm1(-volume) >= tail)).clip(min=0.5) / volume
    if tau2 == 0:
        return lower, upper
    # The square-root scale is rough for few events, and an adjustment must never narrow the limits.
    return np.minimum(lower, (1 - half).clip(min=0) ** 2), np.maximum(upper, (1 + half) ** 2)
