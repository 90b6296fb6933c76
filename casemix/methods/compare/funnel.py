"""The funnel plot: each provider's test, drawn as observed against expected with limits for chance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from casemix.methods.compare.provider_tests import SIGNALS, Tests, outside
from casemix.methods.core.output import Displayed

LEVELS = tuple(SIGNALS.values())
POINTS = 60
REVERSED = "The counts here are of the patients who did not reach this outcome."
REVERSED_CODE = "reversed_counts"


@dataclass(frozen=True, repr=False, eq=False)
class Funnel(Displayed):
    """For events `value` is observed over expected, and `volume` the expected events. For a measurement they
    are observed less expected for an average patient, and the number of patients.

    providers  a row each. `outside` is the widest level that its test is beyond, or 0, and `outside_adjusted`
               the same against the usual spread. Both are missing where its signal is withheld.
               `effective_volume` is that of an ordinary provider whose test would be as precise.
    limits     `lower` and `upper` by `level`, `adjusted` and effective `volume`, for drawing
    phi        how many times more providers scatter than by chance
    tau2       the variance between providers that the adjusted limits add; of √value for events
    reversed   patients without the outcome were counted, as for survival, which most have
    """

    providers: pd.DataFrame
    limits: pd.DataFrame
    phi: float
    tau2: float
    reversed: bool

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading = f"Observed against expected: phi {self.phi:.4g}, tau² {self.tau2:.4g}"
        return heading, self.providers, ([REVERSED] if self.reversed else [])


def funnel(tests: Tests, withheld: np.ndarray) -> Funnel:
    plain, (phi, variance) = tests.plain, tests.usual_spread
    (volume, value), ratio = plain.funnel_axes(), tests.risk.outcome.family.counts_events
    # For a time to an event this is the log-rank expectation, so that the ratio is one of hazards.
    expected = tests.risk.cohort.sums(tests.risk.mean(tests.risk.score + tests.level) * tests.rows)
    observed, common = tests.observed, plain.common
    if common:
        observed, expected = tests.patients - observed, tests.patients - expected
    unit, slope = tests.ordinary
    effective = tests.plotted_precision / unit
    table = {
        "provider": tests.risk.cohort.providers,
        "observed": observed,
        "expected": expected,
        "volume": volume,
        "value": value,
        "z": tests.deviates * (-1 if common else tests.sign),
        "outside": np.where(withheld, np.nan, outside(tests.deviates)),
        "outside_adjusted": np.where(withheld, np.nan, outside(tests.beyond_usual)),
        "effective_volume": effective,
    }
    sizes = effective[effective > 0] if (effective > 0).any() else np.ones(1)
    grid = np.geomspace(0.9 * sizes.min(), 1.05 * sizes.max(), POINTS)
    limits = _limits(tests, grid, unit * grid, variance, slope, float(ratio))
    tau2 = variance * (slope / (2 if ratio else 1)) ** 2
    return Funnel(pd.DataFrame(table), limits, phi, tau2, common or tests.sign < 0)


def _limits(
    tests: Tests, volumes: np.ndarray, precision: np.ndarray, variance: float, slope: float, middle: float
) -> pd.DataFrame:
    """Where the test of an ordinary provider of each volume reaches each level."""
    widening = np.sqrt(1 + variance * precision)
    values = middle + np.outer(slope * widening / np.sqrt(precision), np.sinh(np.linspace(-3, 5, 161)) / 2)
    values = values.clip(min=0 if middle else -np.inf)
    made_up = tests.plain.made_up(volumes.repeat(values.shape[1]), values.ravel())
    deviates = np.maximum.accumulate(made_up.deviates().reshape(values.shape), axis=1)
    # Nothing lies beyond the last value that the test can tell from its neighbour.
    values = np.where(
        deviates < deviates[:, -1:], values, values[np.arange(len(values)), deviates.argmax(axis=1), None]
    )
    curves = []
    for adjusted in (False, True):
        for level in LEVELS:
            critical = ndtri((1 + level) / 2) * (widening if adjusted else np.ones(len(volumes)))
            ends = np.array(
                [np.interp([-z, z], *own) for z, *own in zip(critical, deviates, values, strict=True)]
            )
            keys = {"level": level, "adjusted": adjusted, "volume": volumes}
            curves.append(pd.DataFrame({**keys, "lower": ends[:, 0], "upper": ends[:, 1]}))
    return pd.concat(curves, ignore_index=True)
