"""Checks on the frames, column names and masks that notebook functions are given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from casemix.errors import InputError, suggest
from casemix.methods.core.cohort import exclusion_reasons
from casemix.methods.core.notes import Note
from casemix.methods.core.outcome import Outcome, code_outcome, require_variation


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


def select(
    data: pd.DataFrame, provider: str, outcome: str, event: object, min_patients: int
) -> tuple[Outcome, np.ndarray, pd.DataFrame]:
    """For a notebook's frame: every row's outcome, the positions to analyse, and each other row's reason."""
    everyone = code_outcome(data[outcome], event)
    reasons = exclusion_reasons(data[provider], everyone.y, min_patients, outcome)
    kept = np.flatnonzero(reasons == "")
    require_variation(everyone.y[kept], outcome)
    return everyone, kept, pd.DataFrame({"reason": reasons}, index=data.index)[reasons != ""]


def exclusion_notes(exclusions: pd.DataFrame) -> list[Note]:
    return [Note(f"Excluded: {reason}.", n) for reason, n in exclusions["reason"].value_counts().items()]
