"""A table of providers' totals, as published: with suppressed cells, and perhaps a national row."""

import re
from typing import Any

import numpy as np
import pandas as pd

from casemix.errors import InputError, count, listing
from casemix.methods.core.values import folded

UNDER = re.compile(r"(?:(<=|=<|≤|up to)|<|less than|fewer than|under) ?(\d+)")
BETWEEN = re.compile(r"(\d+) ?(?:-|–|to) ?(\d+)")
GROUPED = re.compile(r"[1-9]\d{0,2}(?:,\d{3})+(\.\d+)?")
MARKS = re.compile(r"[*†‡#~^:.\-–—]+|\[?[cdsux]\]?|np|n\.p\.|ds|supp\w*\.?|redacted|masked|withheld|")
TOTAL = re.compile(
    r"((grand|national|overall|state|england|all) )?(sub-?)?totals?:?"
    r"|all|overall|national|nationwide|statewide"
    r"|(.*\W)?all (providers|hospitals|trusts|cent(re|er)s|facilities|units|sites|programs|programmes)"
)
COUNTRY = re.compile(r"england|scotland|wales|northern ireland|united (kingdom|states)|uk|usa?|nation|state")
# Published counts are often rounded, so a total may miss the sum of its parts by this share.
ROUNDING = 0.01
FEWEST_PARTS = 3
SUPPRESSED = 10


def is_suppressed(cell: str) -> bool:
    return any(pattern.fullmatch(folded(cell)) for pattern in (UNDER, BETWEEN, MARKS))


def cell_ranges(cells: pd.Series, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value that each cell can stand for. The index names rows in errors."""
    low = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    high, unread = low.copy(), []
    for k in np.flatnonzero(np.isnan(low)):
        text = "" if pd.isna(cell := cells.iloc[k]) else folded(str(cell))
        if found := UNDER.fullmatch(text):
            low[k], high[k] = 0, int(found[2]) - (not found[1])
        elif (found := BETWEEN.fullmatch(text)) and int(found[1]) <= int(found[2]):
            low[k], high[k] = int(found[1]), int(found[2])
        elif (found := GROUPED.fullmatch(text)) and (whole or found[1]):
            # One suppressed cell keeps a whole column as text. In a count, a comma can only mark thousands.
            low[k] = high[k] = float(text.replace(",", ""))
        elif MARKS.fullmatch(text):
            low[k], high[k] = 0, np.inf
        else:
            unread.append(k)
    remedy = "Correct them. Write a suppressed count as <5, 1-4 or *, or leave it blank."
    require(cells, unread, "must hold numbers", remedy)
    require(cells, np.flatnonzero((high < 0) | np.isinf(low)), "must be finite and not negative", remedy)
    return low, high


def require(cells: pd.Series, failing: list[Any] | np.ndarray, rule: str, remedy: str) -> None:
    if len(failing):
        found = listing([f"{cells.iloc[k]} (row {cells.index[k]})" for k in failing], 3)
        raise InputError(
            f"Column {cells.name!r} {rule}, and {count(len(failing), 'value')} did not: {found}. {remedy}"
        )


def total_rows(providers: pd.Series, low: np.ndarray, high: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The rows that sum up the others, known by their names or by their figures."""
    names, size = providers.fillna("").map(folded), np.nan_to_num(expected)
    found = np.array([bool(TOTAL.fullmatch(name)) for name in names], bool)
    if found.all():
        return found
    largest = int(np.where(found, -1, np.maximum(size, low)).argmax())
    parts = ~found & (np.arange(len(found)) != largest)
    if COUNTRY.fullmatch(names.iloc[largest]):
        # The file may hold only some of the country's providers.
        found[largest] = parts.any() and low[largest] >= (1 - ROUNDING) * low[parts].sum()
    elif parts.sum() >= FEWEST_PARTS:
        # Counts are suppressed for being small. Any value for them would make a total of a large provider.
        counts = _near(
            low[largest], low[parts].sum(), np.where(np.isinf(high), SUPPRESSED, high)[parts].sum()
        )
        sizes = _near(size[largest], size[parts].sum(), size[parts].sum())
        found[largest] = counts and (sizes or np.isnan(expected[~found]).any())
    return found


def _near(value: float, least: float, most: float) -> bool:
    return bool(value > 0 and (1 - ROUNDING) * least <= value <= (1 + ROUNDING) * most)
