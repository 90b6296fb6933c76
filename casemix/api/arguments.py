"""Checks on the frames, column names and masks that notebook functions are given."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.core import Note, Outcome
from casemix.methods.core.cohort import exclusion_reasons
from casemix.methods.core.outcome import meant_as_yes_no, require_variation
from casemix.methods.core.outcome_reading import Definition, read_columns
from casemix.methods.core.values import NO, YES, numbers, tokens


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


def require_covariates(
    data: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str], **others: str
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The numeric and the categorical covariates. `others` gives the column of each other role."""
    numeric, categorical = names(numeric), names(categorical)
    roles = {role: [column] for role, column in others.items()}
    require_columns(data, {**roles, "numeric": numeric, "categorical": categorical})
    for column in numeric:
        numbers(data[column])
    return numeric, categorical


def read_outcome(values: pd.Series, event: Any, type: str | None = None) -> tuple[Outcome, list[Note]]:
    """Every row's outcome, for a function that takes it from one column."""
    return defined_outcome(values.to_frame(), values.name, Definition.of(event=event, type=type))


def column_name(column: Any) -> str | None:
    """As text, since a frame's columns may be named by anything."""
    return None if column is None else str(column)


def defined_outcome(
    data: pd.DataFrame, column: Any, definition: Definition, time: Any = None, exposure: Any = None
) -> tuple[Outcome, list[Note]]:
    """`time` and `exposure` name columns. As in a study, a yes/no outcome with stray codes is refused."""
    values = data[column]
    times = None if time is None else data[time]
    exposures = None if exposure is None else data[exposure]
    outcome, notes = read_columns(values, definition, times, exposures)
    one_column = time is None and exposure is None
    if definition.event is None and one_column and (definition.type or len(pd.unique(outcome.y)) <= 8):
        notes = _stray_codes(tokens(values, definition.missing), definition.type) or notes
    return replace(outcome, name=column), notes


def _stray_codes(values: pd.Series, type: str | None) -> list[Note]:
    counts = values.value_counts()
    if not meant_as_yes_no(counts, type) or not (stray := sorted({*counts.index} - YES - NO)):
        return []
    text = (
        f"Outcome {values.name!r} looks like yes or no, but also holds {listing(stray)}. "
        "Say which value is the event with event=..., and which are unknown with missing=[...] or by making "
        'them missing. If it is a count or a score, set type = "continuous".'
    )
    # 0, 1, 2 and 3 may well be a count, whose mean is a right answer.
    if type is not None or {*counts.index} not in ({*"012"}, {*"0123"}, {*"123"}, {*"02"}, {*"023"}):
        raise InputError(text)
    return [Note(text, warning=True)]


def select(
    data: pd.DataFrame, provider: str, outcome: Outcome, min_patients: int, reasons: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The positions to analyse, and each row's reason for being left out. Some may have `reasons` already."""
    reasons = np.full(len(data), "", object) if reasons is None else reasons.copy()
    open_rows = reasons == ""
    providers, y = data[provider][open_rows], outcome.y[open_rows]
    reasons[open_rows] = exclusion_reasons(providers, y, min_patients, outcome.name)
    kept = np.flatnonzero(reasons == "")
    require_variation(outcome.y[kept], outcome.name)
    return kept, reasons


def excluded(reasons: np.ndarray, index: pd.Index) -> tuple[pd.DataFrame, list[Note]]:
    """The rows that were left out, and a note that counts those of each reason."""
    table = pd.DataFrame({"reason": reasons}, index=index)[reasons != ""]
    return table, [Note(f"Excluded: {reason}.", n) for reason, n in table["reason"].value_counts().items()]


def on_data(values: np.ndarray, rows: np.ndarray, index: pd.Index) -> pd.Series:
    """Weights of the analysed `rows`, on the whole data's index."""
    placed = np.full(len(index), np.nan)
    placed[rows] = values
    return pd.Series(placed, index=index, name="weight")
