"""The risk-adjusted CUSUM of Steiner et al. (2000), with limits simulated for each provider.

A day's patients are added together and the sum is read at the day's end, so their order cannot matter.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.methods.core import Groups
from casemix.methods.core.parallel import generator
from casemix.methods.numerics.weights.compiler import entry, kernel


@entry
def follow(steps: np.ndarray, limits: np.ndarray, first: np.ndarray, sums: np.ndarray) -> None:
    """Each day's sum. It starts from zero on a provider's `first` day, and on the day after a signal."""
    total = 0.0
    for day in range(steps.size):
        if first[day] or total >= limits[day - 1]:
            total = 0.0
        total = max(0.0, total + steps[day])
        sums[day] = total


@entry
def simulate(
    risks: np.ndarray,
    timed: bool,
    ratio: float,
    closes: np.ndarray,
    fixed: np.ndarray,
    tilts: np.ndarray,
    keys: np.ndarray,
    salts: np.ndarray,
    sums: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    excess: np.ndarray,
) -> None:
    """One provider's chart when nothing changes, once for each replicate. The last four start at zero.

    risks        (patients,) the chance of the event or, if `timed`, the hazard over the possible follow-up
    closes       (patients,) is the last of a day
    fixed        (patients,) a limit that an earlier run set, or 0
    tilts, keys  (replicates,) the true odds or hazard over the model's, and random bits
    salts        (patients,) random bits, which are hashed with a key to give each draw
    early, late  (replicates,) the highest sum on days with a fixed limit, and on the others
    excess       (replicates,) positive if a fixed limit was passed
    """
    zero, one, gain, rise = np.float32(0), np.float32(1), np.float32(np.log(ratio)), np.float32(ratio - 1)
    for i in range(risks.size):
        risk, salt, limit = risks[i], salts[i], fixed[i]
        if timed:
            for r in range(keys.size):
                uniform, hazard = _uniform(keys[r], salt), risk * tilts[r]
                waited = hazard if uniform >= hazard else min(hazard, -np.log1p(-uniform))
                sums[r] += (gain if waited < hazard else zero) - rise * waited / tilts[r]
        else:
            loss = np.log1p(risk * rise)
            for r in range(keys.size):
                tilted = risk * tilts[r]
                sums[r] += (gain if _uniform(keys[r], salt) * (one - risk + tilted) < tilted else zero) - loss
        if closes[i] and limit > zero:
            for r in range(keys.size):
                sums[r] = total = _positive(sums[r])
                early[r] += _positive(total - early[r])
                excess[r] += _positive(total - limit)
        elif closes[i]:
            for r in range(keys.size):
                sums[r] = total = _positive(sums[r])
                late[r] += _positive(total - late[r])


@kernel
def _uniform(key: np.uint32, salt: np.uint32) -> np.float32:
    """MurmurHash3's finaliser. A generator's state would stop the loops from being vectorised."""
    bits = np.uint32(key ^ salt)
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(16))) * np.uint32(0x85EBCA6B))
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(13))) * np.uint32(0xC2B2AE35))
    return np.float32(np.int32(bits >> np.uint32(8))) * np.float32(2.0**-24)


@kernel
def _positive(value: np.float32) -> np.float32:
    # `max` compiles to masked stores, which on some processors take ten times as long.
    return np.float32(0.5) * (value + abs(value))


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
    from casemix.methods.monitoring import cusum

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
        cusum.simulate(risks[own], timed, float(odds_ratio), closes[own], held[own], *draws, *state)
        crossed = excess > 0
        if spent is None:
            limits[j] = _limit(np.maximum(early, late), allowed)
        else:
            limits[j] = _limit(late[~crossed], allowed - int(crossed.sum()))
        chances[j] = np.mean(crossed | (late >= limits[j]))
    first = days.starts[:-1]
    daily, sums = np.where(np.isnan(fixed), limits[series.labels[first]], fixed), np.empty(len(days))
    cusum.follow(days.sums(steps), daily, np.isin(first, series.starts), sums)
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
    place = len(peaks) - 1 - max(allowed, 0)
    safe = float(np.partition(peaks, place)[place])
    higher = peaks[peaks > safe + 2 * TIED]
    return float(higher.min()) - TIED if len(higher) else safe + TIED
