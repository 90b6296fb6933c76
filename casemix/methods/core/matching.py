"""Find the rows that meet a set of conditions. A missing value meets none."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from casemix.conditions import Condition, Where
from casemix.methods.core.values import NO, YES, factorize, folded, numbers, token


def matches(data: pd.DataFrame, where: Where) -> np.ndarray:
    met = np.ones(len(data), bool)
    for column, condition in where.items():
        values = data[column]
        if condition.lists_codes or condition.exclude:
            met &= _coded(values, condition)
        if condition.min is not None:
            met &= numbers(values) >= condition.min
        if condition.max is not None:
            met &= numbers(values) <= condition.max
        if condition.since is not None:
            met &= values.to_numpy("datetime64[D]") >= np.datetime64(condition.since)
        if condition.until is not None:
            met &= values.to_numpy("datetime64[D]") <= np.datetime64(condition.until)
    return met


def _coded(values: pd.Series, condition: Condition) -> np.ndarray:
    codes, labels = factorize(values)
    texts = [folded(text) for text in labels]
    numeric = values.dtype.kind in "fiu"
    listed = _among(texts, condition.values or (), numeric) | (not condition.lists_codes)
    prefixes = tuple(map(folded, condition.prefix))
    listed |= np.array([text.startswith(prefixes) for text in texts], bool)
    for first, last in condition.ranges:
        listed |= np.array([_in_range(text, folded(first), folded(last)) for text in texts], bool)
    return np.append(listed & ~_among(texts, condition.exclude, numeric), False)[codes]


def _among(texts: list[str], values: Iterable[Any], numeric: bool) -> np.ndarray:
    """Text is compared as text, since the diagnoses "038.9" and "38.9" differ, and numbers as numbers."""
    spelt: set[str] = set()
    valued: set[str] = set()
    for value in values:
        if isinstance(value, bool):
            valued |= YES if value else NO
        elif isinstance(value, str) and not numeric:
            spelt.add(folded(value))
        else:
            valued.add(token(value))
    return np.array([text in spelt or bool(valued and token(text) in valued) for text in texts], bool)


def _in_range(code: str, first: str, last: str) -> bool:
    """A longer code is in the range if its start is: C50.9 is within C00 to C96. 9920F is not a 992xx."""
    start = code[: len(first)]
    if len(start) < len(first) or not first <= start <= last:
        return False
    return all(c.isdigit() for c, a, b in zip(start, first, last, strict=True) if a.isdigit() and b.isdigit())
