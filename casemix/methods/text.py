"""Identifiers and levels are text, whatever type they arrive in."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd


def label(value: Any) -> str:
    # A column of whole numbers turns to floats as soon as one is missing.
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def folded(text: str) -> str:
    """The form in which names and levels are compared: without letter case or stray spaces."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def natural(text: str) -> tuple[list[Any], str]:
    """A sort key that puts "2" before "10"."""
    parts = re.split(r"([0-9]+)", text)
    return [
        (len(digits := part.lstrip("0")), digits) if i % 2 else part for i, part in enumerate(parts)
    ], text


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
