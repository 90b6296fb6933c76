"""A column's values as text or as numbers, whatever type they arrive in."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing

YES = frozenset({"1", "yes", "y", "true", "t"})
NO = frozenset({"0", "no", "n", "false", "f"})


def label(value: Any) -> str:
    # A column of whole numbers turns to floats as soon as one is missing.
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def folded(text: str) -> str:
    """The form in which names and levels are compared: without letter case or stray spaces."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def level_key(text: str) -> str:
    """The form in which a category's levels are one: also without wide letters or a last full stop."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", re.sub("[\x00\x1a\u200b\ufeff]", "", text))
    return " ".join(text.casefold().split()).removesuffix(".")


def snapped(values: np.ndarray, limit: float) -> np.ndarray:
    """With the limit itself for values that differ from it only by how a computer once stored them.

    In single precision 1.2 is 1.2000000477, which would fail a limit of 1.2.
    """
    single = limit if float(limit).is_integer() or abs(limit) > 1e38 else float(np.float32(limit))
    near = np.isclose(values, limit, rtol=1e-14, atol=0) | np.isclose(values, single, rtol=1e-13, atol=0)
    return np.where(near, limit, values)


# The same providers are sorted at many steps.
@lru_cache(maxsize=2**15)
def natural(text: str) -> tuple[tuple[Any, ...], str]:
    """A sort key that puts "2" before "10"."""
    parts = re.split(r"([0-9]+)", text)
    numbers = [part.lstrip("0") for part in parts[1::2]]
    key: list = list(parts)
    key[1::2] = [(len(digits), digits) for digits in numbers]
    return tuple(key), text


def factorize(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes into the labels present, in natural order; −1 where missing or blank."""
    codes, uniques = pd.factorize(values)
    texts = [label(value) for value in uniques]
    labels = sorted({text for text in texts if text.strip()}, key=natural)
    position = {text: k for k, text in enumerate(labels)}
    return np.array([position.get(text, -1) for text in texts] + [-1])[codes], labels


def as_text(values: pd.Series) -> pd.Series:
    codes, labels = factorize(values)
    return pd.Series(np.array([*labels, None], object)[codes], index=values.index, dtype="string")


def numbers(values: pd.Series) -> np.ndarray:
    """Finite floats, with NaN where missing. Anything else is an error, never a missing value."""
    if values.dtype.kind in "mMc":
        raise InputError(f"Column {values.name!r} holds {values.dtype} values. Convert it to plain numbers.")
    if values.dtype == float and not np.isinf(values.to_numpy()).any():
        return values.to_numpy(copy=True)
    parsed = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(parsed) & values.notna().to_numpy()
    if bad.any():
        found = listing([f"{value!r} (row {row})" for row, value in values[bad].head(3).items()])
        raise InputError(
            f"Column {values.name!r} must hold finite numbers, and {count(int(bad.sum()), 'value')} did not: "
            f"{found}. Correct them, make them missing, or list the column as categorical."
        )
    return parsed


def token(value: Any) -> str:
    """One spelling for a code, so that Yes, " yes" and YES, or 9 and 9.0, are equal."""
    text = level_key(label(value)) or label(value).strip()
    try:
        return label(float(text))
    except ValueError:
        return text


def tokens(values: pd.Series, missing: Iterable[Any] = ()) -> pd.Series:
    codes, labels = factorize(values)
    absent = {token(code) for code in missing}
    spelt = [None if (each := token(text)) in absent else each for text in labels]
    return pd.Series(np.array([*spelt, None], object)[codes], index=values.index, name=values.name)
