"""Find the rows that meet a set of conditions. A missing value meets none."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.conditions import Condition, Where, columns_like
from casemix.common.errors import count, listing
from casemix.methods.core.output import Note
from casemix.methods.core.values import NO, YES, factorize, label, level_key, numbers, snapped, token

# With or without the dot. An ICD-10 code starts with a letter, and so do ICD-9's V and E codes.
LETTERED = re.compile(r"[a-z]\d[0-9a-z]\.?[0-9a-z]{0,4}|e\d{3}\.\d?")
NUMBERED = re.compile(r"\d{3}\.?\d{0,2}")
PROCEDURE = re.compile(r"\d\d\.\d{0,2}")
WHOLE = re.compile(r"(-?\d+)(\.0+)?")
# England pads a code of three characters to four with an X.
PADDED = re.compile(r"[a-z]\d\dx")
BETWEEN_CODES = re.compile(r"(?<=\S{3})[,;|/\s]+(?=[A-Za-z]\d[0-9A-Za-z]|\d[0-9A-Za-z.]{2})")


def codes_in(cell: str, known: bool = True) -> list[str]:
    """The codes of a cell that may list several. Unless it is `known` to hold codes, all must look so."""
    parts = BETWEEN_CODES.split(cell)
    return parts if known or all(LETTERED.fullmatch(part.lower()) for part in parts) else [cell]


def first_codes(cells: pd.Series) -> pd.Series:
    return cells.map(lambda cell: codes_in(str(cell))[0], na_action="ignore").astype("string")


def matches(data: pd.DataFrame, where: Where) -> np.ndarray:
    """A name with a * stands for several columns, of which any may meet the condition."""
    met = np.ones(len(data), bool)
    for name, condition in where.items():
        if name in data or not (columns := columns_like(name, list(data.columns))):
            met &= meets(data[name], condition)
        else:
            sought, wanted = condition.over_several_columns()
            met &= np.any([meets(data[column], sought) for column in columns], axis=0) == wanted
    return met


def meets(values: pd.Series, condition: Condition, codes: bool = False) -> np.ndarray:
    """`codes` says that the column is known to hold diagnoses or procedures."""
    met = np.ones(len(values), bool)
    if condition.lists_codes or condition.exclude:
        places, labels = factorize(values)
        met &= np.append(_cells_meeting(labels, values.dtype.kind in "fiu", codes, condition), False)[places]
    if condition.min is not None:
        met &= snapped(numbers(values), condition.min) >= condition.min
    if condition.max is not None:
        met &= snapped(numbers(values), condition.max) <= condition.max
    if condition.since is not None:
        met &= values.to_numpy("datetime64[D]") >= np.datetime64(condition.since)
    if condition.until is not None:
        met &= values.to_numpy("datetime64[D]") <= np.datetime64(condition.until)
    return met


def _cells_meeting(labels: Sequence[str], numeric: bool, codes: bool, condition: Condition) -> np.ndarray:
    """Several codes in a cell are judged as several columns are."""
    cells = [codes_in(text, codes) for text in labels]
    levels = _ColumnLevels([code for cell in cells for code in cell], numeric, codes)
    if len(levels.texts) == len(cells):
        return levels.meeting(condition)
    sought, wanted = condition.over_several_columns()
    owners = np.repeat(np.arange(len(cells)), list(map(len, cells)))
    return (np.bincount(owners, levels.meeting(sought)) > 0) == wanted


class _ColumnLevels:
    """A column's distinct values, spelt as they are compared."""

    def __init__(self, labels: Sequence[str], numeric: bool, codes: bool = False) -> None:
        keys = [level_key(text) for text in labels]
        self.numeric, self.codes = numeric, codes
        self.whole = all(key.lstrip("-").isdigit() for key in keys)
        # 428.0 and 4280 are one diagnosis, but two doses. Only the rest of the column can tell.
        shaped = sum(bool(NUMBERED.fullmatch(key) or LETTERED.fullmatch(key)) for key in keys)
        self.diagnoses = not numeric and 2 * shaped > len(keys)
        self.texts = [self.undotted(key) for key in keys]

    def undotted(self, key: str) -> str:
        numbered = NUMBERED.fullmatch(key) or (self.whole and PROCEDURE.fullmatch(key))
        is_code = self.codes or LETTERED.fullmatch(key) or (self.diagnoses and numbered)
        plain = key.replace(".", "") if is_code else key
        return plain[:3] if PADDED.fullmatch(plain) else plain

    def meeting(self, condition: Condition) -> np.ndarray:
        listed = self.among(condition.values or ()) | (not condition.lists_codes)
        listed |= self.starting(condition.prefix)
        for first, last in condition.ranges:
            listed |= self.within(first, last)
        excluded = self.among(condition.exclude)
        if condition.excludes_prefixes:
            excluded |= self.starting(condition.exclude)
        return listed & ~excluded

    def among(self, values: Iterable[Any]) -> np.ndarray:
        """Text is compared as text, as the diagnoses "038.9" and "38.9" differ, and numbers as numbers."""
        spelt: set[str] = set()
        valued: set[str] = set()
        for value in values:
            if isinstance(value, bool):
                valued |= YES if value else NO
            elif isinstance(value, str) and not self.numeric:
                spelt.add(self._as_read(level_key(value)))
            else:
                valued.add(token(value))
        return np.array([t in spelt or bool(valued and token(t) in valued) for t in self.texts], bool)

    def _as_read(self, key: str) -> str:
        """The reader drops the ".0" of a column of whole numbers, so "2.0" is then the level "2"."""
        plain = self.undotted(key)
        if self.whole and (digits := WHOLE.fullmatch(key)) and all(len(t) < len(plain) for t in self.texts):
            return digits[1]
        return digits[1] if self.whole and plain == key and (digits := WHOLE.fullmatch(key)) else plain

    def starting(self, prefixes: Iterable[Any]) -> np.ndarray:
        # A prefix keeps its last full stop, which the levels have lost.
        starts = tuple(self.undotted(level_key(label(each) + ".")) for each in prefixes)
        return np.array([f"{text}.".startswith(starts) for text in self.texts], bool)

    def within(self, first: str, last: str) -> np.ndarray:
        ends = [self.undotted(level_key(end)) for end in (first, last)]
        return np.array([_in_range(text, *ends) for text in self.texts], bool)


def _in_range(code: str, first: str, last: str) -> bool:
    """A longer code is in the range if its start is: C50.9 is within C00 to C96. 9920F is not a 992xx."""
    start = code[: len(first)]
    if len(start) < len(first) or not first <= start <= last:
        return False
    return all(
        c.isdigit() for c, a, b in zip(start, first, last, strict=False) if a.isdigit() and b.isdigit()
    )


def unmatched_codes(data: pd.DataFrame, where: Where, key: str) -> Iterator[Note]:
    """Warnings about the codes in `where`, which stands at the study's `key`, that no row of `data` has."""
    for name, condition in where.items():
        columns = [name] if name in data else columns_like(name, list(data.columns))
        if columns and (condition.lists_codes or condition.exclude):
            yield from code_warnings(
                pd.concat([data[c] for c in columns]).value_counts(), name, condition, key
            )


def code_warnings(
    rows: pd.Series, name: str, condition: Condition, key: str, codes: bool = False
) -> Iterator[Note]:
    """A listed code that nobody has is usually mistyped. `rows` counts each of the column's values."""
    cells = [codes_in(label(value), codes) for value in rows.index]
    if any(cell[1:] for cell in cells):
        singly = pd.Series(
            np.repeat(rows.to_numpy(), list(map(len, cells))), [c for cell in cells for c in cell]
        )
        rows = singly.groupby(level=0).sum()
    rows = rows[rows > 0].sort_index().sort_values(ascending=False, kind="stable")
    labels = [label(value) for value in rows.index]
    levels = _ColumnLevels(labels, rows.index.dtype.kind in "fiu", codes)
    found = [(value, levels.among([value])) for value in condition.values or ()]
    found += [(prefix, levels.starting([prefix])) for prefix in condition.prefix]
    found += [(f"{first} to {last}", levels.within(first, last)) for first, last in condition.ranges]
    taken = np.any([np.zeros(len(labels), bool), *(met for _, met in found)], axis=0)
    for value in condition.exclude:
        exact, below = levels.among([value]), levels.starting([value])
        found.append((value, exact | below if condition.excludes_prefixes else exact))
        is_code = codes or (levels.diagnoses and isinstance(value, str))
        if is_code and not condition.excludes_prefixes and (kept := below & levels.meeting(condition)).any():
            text = (
                f"{key} excludes {value!r} for {name}, but keeps {count(kept.sum(), 'longer code')} under it."
            )
            yield Note(f"{text} To exclude those too, list them, or add a prefix or ranges.", warning=True)
    # A value that only one row has may be a patient's own.
    others = {
        text: size for text, size, used in zip(labels, rows, taken, strict=True) if size > 1 and not used
    }
    absent = [value for value, met in found if not met.any()]
    if absent:
        hints = "".join(_nearest(label(value), others) for value in absent[:3])
        listed = listing([repr(value) for value in absent])
        yield Note(f"{key} lists {listed} for {name}, which no row has.{hints}", warning=True)


def _nearest(code: str, others: dict[str, int]) -> str:
    """`others` is in order of frequency, which settles ties."""
    key = level_key(code).replace(".", "")
    keys = {level_key(text).replace(".", ""): text for text in reversed(others)}
    longer = [keys[each] for each in reversed(keys) if each.startswith(key)]
    if longer and len(key) > 2 and key not in keys:
        return f" Codes such as {longer[0]!r} start with {code!r}: did you mean it as a prefix?"
    likeness = {
        k: difflib.SequenceMatcher(None, key, k).ratio() for k in difflib.get_close_matches(key, keys, 20)
    }
    if not likeness:
        return ""
    best = keys[max(likeness, key=lambda each: (likeness[each], others[keys[each]]))]
    return f" For {code!r}, did you mean {best!r}, which {others[best]:,} rows have?"
