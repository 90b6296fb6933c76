"""The risk-adjusted CUSUM of Steiner et al. (2000), with limits simulated on each provider's own patients."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.methods.core import Groups
from casemix.methods.core.parallel import generator

# Enough replicates that this many are expected to signal, within the bounds below.
SIGNALLING = 100
FEWEST_REPLICATES, MOST_REPLICATES = 2048, 32_768
# Sums this close are one value that rounding has split, and a limit must not fall between them.
TIED = 2e-4


@dataclass(frozen=True)
class Series(Groups):
    """The monitored patients, sorted by provider, then date, then risk.

    providers    (providers,) identifiers
    dates        (patients,) dates, or any numbers that order the patients
    y, risk      (patients,) 1 for a bad outcome, and its expected chance
    uncertainty  (providers,) the standard error of the risk model's log odds for the provider's patients
    hazard       (patients,) where follow-up is censored, the cumulative hazard over all that was possible.
                 `risk` is then that over the time really followed, and ratios are of hazards, not odds.
    """

    providers: np.ndarray
    dates: np.ndarray
    y: np.ndarray
    risk: np.ndarray
    uncertainty: np.ndarray
    hazard: np.ndarray | None = None

    @cached_property
    def days(self) -> Groups:
        """The patients who share a provider and a date."""
        opens = np.append(True, self.dates[1:] != self.dates[:-1])
        opens[self.starts[:-1]] = True
        return Groups(np.append(np.flatnonzero(opens), len(opens)))

    @cached_property
    def daily(self) -> pd.DataFrame:
        """A row for each provider and date. `vlad` is the running total of expected less observed."""
        days, first = self.days, self.days.starts[:-1]
        table = pd.DataFrame({"provider": self.providers[self.labels[first]], "date": self.dates[first]})
        table = table.assign(patients=days.sizes, observed=days.sums(self.y), expected=days.sums(self.risk))
        return table.assign(vlad=(table["expected"] - table["observed"]).groupby(self.labels[first]).cumsum())


@dataclass(frozen=True)
class Cusum:
    """sums, limits  (days,) as in `Series.daily`. A sum that reaches its limit is a signal.
    false_alarm   (providers,) the simulated chance of any signal over all these patients, were nothing wrong
    """

    sums: np.ndarray
    limits: np.ndarray
    false_alarm: np.ndarray

    @property
    def signals(self) -> np.ndarray:
        return self.sums >= self.limits


def cusum(
    series: Series,
    odds_ratio: float,
    false_alarm: float,
    seed: int,
    fixed: np.ndarray | None = None,
    spent: float | None = None,
) -> Cusum:
    """`fixed` is (days,): the limits that earlier runs set, and NaN for later days.

    Later days get the limit that would hold `false_alarm` if it applied to all days. With `spent`, they get
    the one that brings the chance of any signal, under the fixed limits too, to that share of `false_alarm`.
    """
    # Numba is slow to import, and what only reads a run's signals has no use for it.
    from casemix.methods.monitoring import cusum_kernels

    days = series.days
    fixed = np.full(len(days), np.nan) if fixed is None else fixed
    timed, rise = series.hazard is not None, odds_ratio - 1
    steps = series.y * np.log(odds_ratio) - (series.risk * rise if timed else np.log1p(series.risk * rise))
    closes = np.zeros(len(steps), bool)
    closes[days.starts[1:] - 1] = True
    risks = (series.risk if series.hazard is None else series.hazard).astype(np.float32)
    held = days.spread(np.nan_to_num(fixed)).astype(np.float32)
    rate = false_alarm * (1 if spent is None else spent)
    # The number depends on the settings alone, so that a later run continues the same simulated charts.
    wanted = SIGNALLING / false_alarm * (1 if spent is None else 4)
    replicates = int(np.clip(wanted, FEWEST_REPLICATES, MOST_REPLICATES))
    allowed = int(rate * (replicates + 1))
    limits, chances = np.empty(len(series)), np.empty(len(series))
    for j, own in enumerate(series.slices):
        draws = _draws(seed, series.providers[j], series.sizes[j], replicates, series.uncertainty[j])
        _, early, late, excess = state = np.zeros((4, replicates), np.float32)
        cusum_kernels.simulate(risks[own], timed, float(odds_ratio), closes[own], held[own], *draws, *state)
        crossed = excess > 0
        if spent is None:
            limits[j] = _limit(np.maximum(early, late), allowed)
        else:
            limits[j] = _limit(late[~crossed], allowed - int(crossed.sum()))
        chances[j] = np.mean(crossed | (late >= limits[j]))
    first = days.starts[:-1]
    daily, sums = np.where(np.isnan(fixed), limits[series.labels[first]], fixed), np.empty(len(days))
    cusum_kernels.follow(days.sums(steps), daily, np.isin(first, series.starts), sums)
    return Cusum(sums, daily, chances)


def _draws(seed: int, provider: str, patients: int, replicates: int, uncertainty: float) -> list[np.ndarray]:
    """Seeded by the provider's name, so that its limit does not depend on who else is monitored."""
    name = int.from_bytes(hashlib.sha256(provider.encode()).digest()[:8])
    rng = generator(seed, name)
    tilts = np.exp(np.float32(uncertainty) * rng.standard_normal(replicates, np.float32))
    return [tilts, *(rng.integers(2**32, size=size, dtype=np.uint32) for size in (replicates, patients))]


def _limit(peaks: np.ndarray, allowed: int) -> float:
    """A limit that at most `allowed` of the peaks reach."""
    if allowed >= len(peaks):
        return TIED
    safe = float(np.partition(peaks, place := len(peaks) - 1 - max(allowed, 0))[place])
    higher = peaks[peaks > safe + 2 * TIED]
    return float(higher.min()) - TIED if len(higher) else safe + TIED
