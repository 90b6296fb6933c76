"""Checks on the frames, column names and masks that notebook functions are given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from casemix.errors import InputError, count, listing, suggest


def names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    return () if given is None else (given,) if isinstance(given, str) else tuple(given)


def require_columns(data: pd.DataFrame, roles: Mapping[str, Iterable[str]]) -> None:
    """Each named column is present once and has one role."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not {type(data).__name__}.")
    problems = [] if len(data) else ["The data have no rows."]
    seen: dict[str, str] = {}
    for role, columns in roles.items():
        for column in columns:
            if column not in data.columns:
                problems.append(f"{role}: there is no column {column!r}.{suggest(column, data.columns)}")
            elif list(data.columns).count(column) > 1:
                problems.append(f"{role}: more than one column is named {column!r}. Rename one.")
            elif column in seen:
                problems.append(f"{column!r} is listed as {seen[column]} and again as {role}. Keep one.")
            seen[column] = role
    if problems:
        raise InputError("\n".join(problems))


def numbers(values: pd.Series) -> np.ndarray:
    """Finite floats, with NaN where missing. Anything else is an error, never a missing value."""
    if values.dtype.kind in "mMc":
        raise InputError(f"Column {values.name!r} holds {values.dtype} values. Convert it to plain numbers.")
    parsed = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(parsed) & values.notna().to_numpy()
    if bad.any():
        found = listing([f"{value!r} (row {row})" for row, value in values[bad].head(3).items()])
        raise InputError(
            f"Column {values.name!r} must hold finite numbers, and {count(int(bad.sum()), 'value')} did not: "
            f"{found}. Correct them, make them missing, or list the column as categorical."
        )
    return parsed


def row_mask(mask: Any, data: pd.DataFrame, what: str) -> np.ndarray:
    """One true or false for each row of the data. A Series is matched by its index."""
    if isinstance(mask, pd.Series) and not mask.index.equals(data.index):
        if not (mask.index.is_unique and data.index.isin(mask.index).all()):
            raise InputError(f"{what} is a Series whose index does not match the data's.")
        mask = mask.reindex(data.index)
    values = pd.Series(mask).infer_objects() if np.ndim(mask) == 1 else None
    if values is None or len(values) != len(data) or not pd.api.types.is_bool_dtype(values):
        raise InputError(f"{what} must hold one True or False for each of the {len(data):,} rows.")
    return values.to_numpy(bool, na_value=False)
