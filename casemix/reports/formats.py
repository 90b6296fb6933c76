"""Values as they are written for a reader."""

import math
from typing import Any

import pandas as pd

from casemix.reports.blocks import Field, Kind

ABSENT = "–"


def formatted(value: Any, kind: Kind) -> str:
    if pd.isna(value):
        return "" if kind == "text" else ABSENT
    if kind in ("text", "provider") or isinstance(value, str):
        return str(value)
    if kind == "count":
        return f"{value:,.0f}"
    if kind == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}" if value < 0.1 else f"{value:.2f}"
    if kind == "percent":
        text = f"{100 * value:z.1f}%"
    elif kind == "points":
        text = f"{100 * value:+z.1f}"
    elif value == 0 or not math.isfinite(value):
        text = f"{value:zg}"
    elif abs(value) < 1e-4:
        text = f"{value:.1e}"
    else:
        text = f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"
    return text.replace("-", "−")


def p_value(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {formatted(value, 'p')}"


def cells(frame: pd.DataFrame, field: Field) -> list[str]:
    texts = [formatted(value, field.kind) for value in frame[field.column]]
    if field.between is None or not set(field.between) <= set(frame):
        return texts
    ends = zip(texts, frame[field.between[0]], frame[field.between[1]], strict=True)
    return [
        text if pd.isna(low) else f"{text} ({formatted(low, field.kind)} to {formatted(high, field.kind)})"
        for text, low, high in ends
    ]
