"""The data that a page carries for its charts and long tables."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup


class Embedded:
    """Frames are stored by column, and each distinct column once: most recur in every chart and target."""

    def __init__(self) -> None:
        self._columns: dict[str, int] = {}
        self._items: list[str] = []

    def column(self, values: Iterable[Any]) -> int:
        return self._columns.setdefault(_json(_packed(pd.Series(values))), len(self._columns))

    def frame(self, frame: pd.DataFrame) -> dict[str, int]:
        return {str(name): self.column(frame[name]) for name in frame}

    def item(self, description: dict[str, Any]) -> int:
        self._items.append(_json(description))
        return len(self._items) - 1

    def script(self) -> Markup:
        text = f'{{"columns":[{",".join(self._columns)}],"items":[{",".join(self._items)}]}}'
        # With no "<" in it, nothing in the data can end the script element.
        return Markup(text.replace("<", "\\u003c"))


def _json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False)


def _packed(values: pd.Series) -> Any:
    if values.dtype.kind == "f":
        return _rounded(values.to_numpy(float, na_value=np.nan))
    codes, levels = pd.factorize(values)
    plain = [level.item() if isinstance(level, np.generic) else level for level in levels]
    if values.dtype.kind in "iu" or 2 * len(plain) > len(values):
        return [None if code < 0 else plain[code] for code in codes]
    return {"levels": plain, "codes": codes.tolist()}


def _rounded(values: np.ndarray) -> list[float | None]:
    """Five digits, and more where the values' spread is small beside their size."""
    known = values[np.isfinite(values)]
    spread = np.ptp(known) if len(known) else 0
    digits = 5 + (max(0, int(np.log10(np.abs(known).max() / spread))) if spread else 0)
    finite = np.isfinite(values)
    whole = finite & (values == np.rint(values))
    sizes = np.abs(np.where(finite & ~whole, values, 1.0))
    # A whole number over an exact power of ten prints with no stray digits.
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(sizes))).clip(0, 300)
    rounded = (np.rint(np.where(finite & ~whole, values, 0) * scale) / scale).astype(object)
    rounded[whole], rounded[~finite] = [int(value) for value in values[whole].tolist()], None
    return rounded.tolist()
