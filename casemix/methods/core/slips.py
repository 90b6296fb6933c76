"""Slips in the data: dates that lie far from all the others, and unusable rows that cluster at a provider."""

from collections.abc import Iterator, Sequence

import numpy as np

from casemix.common.errors import count, listing
from casemix.methods.core.output import Note

# Slips are at most this share of the rows, or one row, and the other rows are at least so many.
FEW, FEWEST_OTHERS = 0.01, 50
# Their gap is at least a year, and at least this share of the time that the rest span.
YEAR, GAP = 365, 0.5
# Placeholders may fill any share of the rows. They are at most so many dates, and this far from the rest.
PLACEHOLDERS, PLACEHOLDER_GAP = 3, 25 * YEAR
OLDEST_YEARS = 120
# Unusable rows cluster at a provider if chance would give so many this rarely, among all providers.
CLUSTERED = 0.01


def strays(dates: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """−1 for a date far before the rest, 1 for one far after, else 0. `rows` says how often each occurs."""
    known, found = ~np.isnat(dates), np.zeros(len(dates), int)
    days, place = np.unique(dates[known].astype("datetime64[D]").astype(int), return_inverse=True)
    counts = np.bincount(place, None if rows is None else rows[known])
    sides = _placeholders(days)
    rest = sides == 0
    if counts[rest].sum() > FEWEST_OTHERS:
        sides[rest] = _slips(days[rest], counts[rest])
    found[known] = sides[place]
    return found


def _placeholders(days: np.ndarray) -> np.ndarray:
    """Of distinct days in rising order."""
    before = np.arange(1, len(days))
    after = len(days) - before
    wide = np.diff(days) > PLACEHOLDER_GAP
    early = wide & (before <= PLACEHOLDERS) & (before < after)
    late = wide & (after <= PLACEHOLDERS) & (after < before)
    return _beyond(len(days), early, late)


def _slips(days: np.ndarray, counts: np.ndarray) -> np.ndarray:
    few = max(FEW * counts.sum(), 1)
    before = counts.cumsum()[:-1]
    early, late = before <= few, counts.sum() - before <= few
    span = days[len(days) - 1 - late.sum()] - days[early.sum()]
    wide = np.diff(days) > max(YEAR, GAP * span)
    return _beyond(len(days), wide & early, wide & late)


def _beyond(days: int, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """−1 for each day before an `early` gap, and 1 for each after a `late` one."""
    sides = np.zeros(days, int)
    sides[:-1] -= np.cumsum(early[::-1])[::-1] > 0
    sides[1:] += np.cumsum(late) > 0
    return sides


def last_real(dates: np.ndarray, rows: np.ndarray | None = None) -> np.datetime64:
    """The latest date that is no stray, which shows when the records end; NaT if there is none."""
    real = dates[~np.isnat(dates) & (strays(dates, rows) <= 0)]
    return real.max() if len(real) else np.datetime64("NaT", "D")


def clustered(providers: Sequence[str], rows: np.ndarray, faulty: np.ndarray, what: str) -> Iterator[Note]:
    """Warn of providers with far more than their share of the `faulty` rows, however few those are overall.

    Each provider's count is binomial, given the total, and the level is Bonferroni's.
    """
    if not faulty.any():
        return
    # Slow to load, and needed only here.
    from scipy.stats import binom

    chance = binom.sf(faulty - 1, faulty.sum(), rows / rows.sum())
    found = np.flatnonzero(chance * len(rows) <= CLUSTERED)
    if len(found):
        names = [providers[k] for k in found.tolist()]
        text = (
            f"{what} cluster at {count(len(names), 'provider')}: {listing(names)}. "
            "Results there may be biased. Ask for the rows to be corrected."
        )
        yield Note(text, int(faulty[found].sum()), warning=True)


def clustered_rows(providers: Sequence[str], codes: np.ndarray, faulty: np.ndarray, what: str) -> list[Note]:
    """The same from each row's place among the `providers`, which is −1 for none, and a mask of rows."""
    known = codes >= 0
    rows, faults = (np.bincount(codes[each], minlength=len(providers)) for each in (known, known & faulty))
    return list(clustered(providers, rows, faults, what))
