"""Tell a national change from a local one, and after it judge each provider against its peers at the time.

Everything here looks only backwards from each day, so later patients never move an earlier signal.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from casemix.methods.monitoring.cusum import Series

# With fewer providers than this, a national change cannot be told from a local one.
FEWEST_PROVIDERS = 5
# The stretches that are tried on each day, by their information: about their number of expected events.
STRETCHES = 10.0 * 2 ** np.arange(12)
# Standard errors by which a stretch must depart from the baseline, and still without the furthest provider.
CLEAR, WITHOUT_ONE = 4.0, 3.0
# Peers' level is that of their latest patients with this much information.
RECENT = 40.0
# The levels at which their expected totals are found, between which the level is interpolated.
LEVELS = np.linspace(-3, 3, 13)


@dataclass(frozen=True)
class NationalChange:
    """It was clear on the day `found`, from the patients dated `since` on, who had `ratio` times the bad
    outcomes expected.
    """

    since: Any
    found: Any
    ratio: float


def _information(series: Series) -> np.ndarray:
    return series.risk * (1 - series.risk) if series.hazard is None else series.risk


def national_change(series: Series, error: float) -> NationalChange | None:
    """The first day on which a recent stretch of all providers' patients clearly departs from expected.

    It must still depart without any one provider, and most of the information must lie on its side. `error`
    is the standard error of the level of the risks.
    """
    if len(series) < FEWEST_PROVIDERS:
        return None
    days, day = np.unique(series.dates, return_inverse=True)
    information = _information(series)
    each = np.array([series.y, series.risk, information])
    totals = np.array([np.append(0, np.bincount(day, values).cumsum()) for values in each])
    starts = (np.searchsorted(totals[2], totals[2, 1:] - STRETCHES[:, None], "right") - 1).clip(min=0)
    sums = totals[:, None, 1:] - totals[:, starts]
    deviates = _deviates(sums, error) * (sums[2] >= STRETCHES[0])
    by_day, labels = np.argsort(day, kind="stable"), series.labels
    firsts, tried = np.append(0, np.bincount(day).cumsum()), -np.inf
    for last in np.flatnonzero(np.abs(deviates).max(axis=0) >= CLEAR):
        # One provider's change would otherwise be tried again for every patient.
        if totals[2, last + 1] - tried < 1:
            continue
        tried, k = totals[2, last + 1], np.abs(deviates[:, last]).argmax()
        rows, side = by_day[firsts[starts[k, last]] : firsts[last + 1]], np.sign(deviates[k, last])
        own = np.array([np.bincount(labels[rows], values[rows], len(series)) for values in each])
        shared = (side * _deviates(sums[:, k, last, None] - own, error)).min() >= WITHOUT_ONE
        moved = side * (own[0] - own[1]) > 0
        enough = (own[2] > 0).sum() >= FEWEST_PROVIDERS and moved.sum() >= FEWEST_PROVIDERS - 1
        if shared and enough and own[2, moved].sum() > own[2].sum() / 2:
            return NationalChange(days[starts[k, last]], days[last], sums[0, k, last] / sums[1, k, last])
    return None


def _deviates(sums: np.ndarray, error: float) -> np.ndarray:
    """From observed, expected and information, on the scale of roots, where a count is nearly normal.

    `error` is that of the baseline's level, which moves all patients together.
    """
    observed, expected, information = sums.clip(min=1e-9)
    excess = 2 * np.sqrt(expected) * (np.sqrt(observed) - np.sqrt(expected))
    return excess / np.sqrt(information + (error * information) ** 2)


def against_peers(series: Series, since: Any) -> Series:
    """From a day on, each risk is moved by the level at which the other providers' recent patients had
    just the bad outcomes expected. A provider's own patients never enter its standard.
    """
    days, day = np.unique(series.dates, return_inverse=True)
    timed = series.hazard is not None
    each = [_information(series), series.y, *(_moved(series.risk, level, timed) for level in LEVELS)]
    totals = np.array([np.append(0, np.bincount(day, values).cumsum()) for values in each])
    levels = np.zeros(len(day))
    for own in series.slices:
        mine = np.hstack([np.zeros((len(each), 1)), np.cumsum([values[own] for values in each], axis=1)])
        before = np.searchsorted(day[own], np.arange(len(days) + 1))
        information = np.maximum.accumulate(totals[0] - mine[0, before])
        last = day[own] + 1
        first = (np.searchsorted(information, information[last] - RECENT, "right") - 1).clip(min=0)
        sums = totals[:, last] - totals[:, first] - (mine[:, before[last]] - mine[:, before[first]])
        levels[own] = _level(sums[1], sums[2:])
    later = series.dates >= since
    # Over the stretch in which a chart can climb, the peers' level is about as uncertain as this.
    uncertainty = np.maximum(series.uncertainty, (RECENT * (len(series) - 1) / 2) ** -0.5)
    return replace(
        series,
        risk=np.where(later, _moved(series.risk, levels, timed), series.risk),
        hazard=None if series.hazard is None else series.hazard * np.exp(levels * later),
        uncertainty=uncertainty,
    )


def _moved(risk: np.ndarray, level: np.ndarray | float, timed: bool) -> np.ndarray:
    return risk * np.exp(level) if timed else expit(logit(risk) + level)


def _level(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Where `expected` (levels, patients) meets `observed`. Half an event on each side keeps it finite."""
    gaps = np.log(expected.clip(min=0) + 0.5) - np.log(observed + 0.5)
    above = (gaps < 0).sum(axis=0).clip(1, len(LEVELS) - 1)
    low, high = (np.take_along_axis(gaps, places[None], 0)[0] for places in (above - 1, above))
    share = (-low / np.maximum(high - low, 1e-12)).clip(0, 1)
    return np.where(gaps[-1] - gaps[0] > 1e-6, LEVELS[above - 1] + share * (LEVELS[1] - LEVELS[0]), 0)
