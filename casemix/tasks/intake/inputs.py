"""An input file as typed columns, with the file and row of every cell for error messages."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from casemix.methods.core import Note
from casemix.readers.cells import TEXT, Cells, clean
from casemix.readers.request import VALUE, find_columns
from casemix.store.database import Database, quoted
from casemix.study.sources import Source
from casemix.tasks.context import Context


@dataclass(frozen=True)
class Column:
    """Series are indexed by position in the stored table. See `Cells`.

    Claims are too many to hold, so theirs have each distinct text once, at its first position, and `rows`
    says how often it occurs. For other inputs `rows` is all ones.
    """

    raw: pd.Series
    text: pd.Series
    unread: pd.Series
    rows: np.ndarray
    kinds: Collection[str]
    remedy: str

    @cached_property
    def typed(self) -> pd.Series:
        """Floats, dates or text. Missing where it could not be read."""
        readable = self.text.mask(self.unread)
        if "date" in self.kinds:
            return self._cast(readable, pa.timestamp("s"))
        return self._cast(readable.str.lstrip("+"), pa.float64()) if "number" in self.kinds else self.text

    def _cast(self, texts: pd.Series, kind: pa.DataType) -> pd.Series:
        values = pa.chunked_array([[]], kind) if texts.empty else pa.array(texts.array).cast(kind)
        return pd.Series(values.to_numpy(zero_copy_only=False), texts.index, name=texts.name)


@dataclass(frozen=True)
class Input:
    """`columns` holds those that every file has; `absent` maps each other to a file that lacks it."""

    role: str
    name: str
    columns: dict[str, Column]
    absent: dict[str, tuple[str, list[str]]]
    files: pd.DataFrame
    skipped: pd.DataFrame
    notes: list[Note]

    def frame(self, names: Collection[str]) -> pd.DataFrame:
        index = pd.RangeIndex(self.files["rows"].sum())
        return pd.DataFrame({name: self.columns[name].typed for name in names}, index)

    def place(self, position: int) -> str:
        starts = np.cumsum([0, *self.files["rows"]])
        file = int(np.searchsorted(starts, position, "right")) - 1
        path = self.files["path"].iloc[file]
        row = self._rows(path, np.array([position - starts[file]]))[0]
        return f"row {row}" if len(self.files) == 1 else f"{path} row {row}"

    def row_numbers(self) -> np.ndarray:
        """Each row's number in its file. Later files of a glob carry on from the one before."""
        numbers, reached = [], 0
        for path, rows in zip(self.files["path"], self.files["rows"], strict=True):
            numbers.append(reached + self._rows(path, np.arange(rows)))
            reached = numbers[-1].max(initial=reached)
        return np.concatenate(numbers)

    def _rows(self, path: str, positions: np.ndarray) -> np.ndarray:
        skipped = self.skipped.loc[self.skipped["path"] == path, "row"].to_numpy()
        data_above = skipped - 1 - np.arange(len(skipped))
        return positions + 1 + np.searchsorted(data_above, positions, "right")


def locate(keys: pd.Series, known: pd.Series) -> np.ndarray:
    """Where each key first stands among the known texts; −1 if it is missing or not there."""
    wanted, listed = (pa.array(each.astype(TEXT).array) for each in (keys, known))
    return pc.index_in(wanted, listed, skip_nulls=True).fill_null(-1).to_numpy()


@contextmanager
def registered(connection: duckdb.DuckDBPyConnection, **frames: pd.DataFrame) -> Iterator[None]:
    """Let SQL read these frames under their keywords."""
    for name, frame in frames.items():
        connection.register(name, pa.Table.from_pandas(frame, preserve_index=False, nthreads=1))
    yield
    for name in frames:
        connection.unregister(name)


def stored_input(context: Context, role: str) -> Input:
    if (key := ("input", role)) not in context.memo:
        kinds: dict[str, set[str]] = {}
        for use in context.study.columns(role):
            kinds.setdefault(use.column, set()).add(use.kind)
        context.memo[key] = _understand(context.database, role, context.study.sources[role], kinds)
    return context.memo[key]


def _understand(database: Database, role: str, source: Source, kinds: dict[str, set[str]]) -> Input:
    files = database.read("input_files", role=role)
    absent: dict[str, tuple[str, list[str]]] = {}
    for path, text in zip(files["path"], files["header"], strict=True):
        header = json.loads(text)
        absent |= dict.fromkeys(kinds.keys() - find_columns(header, list(kinds)), (path, header))
    found = {name: _distinct(database, role, name) for name in kinds if name not in absent}
    cells = {name: Cells(raw, rows, kinds[name]) for name, (raw, rows, _) in found.items()}
    notes = clean(cells, source, role, set(files["separator"]))
    columns = {}
    for name, (_, rows, places) in found.items():
        each = cells[name]
        parts = [part.rename(name) for part in (each.raw, each.text, each.unread)]
        if role == "claims":
            raw, text, unread = (part.set_axis(places) for part in parts)
        else:
            raw, text, unread = (part.take(places).reset_index(drop=True) for part in parts)
            rows = np.broadcast_to(1, len(places))
        columns[name] = Column(raw, text, unread, rows, each.kinds, each.remedy)
    name = files["path"].iloc[0] if len(files) == 1 else source.path
    return Input(role, name, columns, absent, files, database.read("skipped_rows", role=role), notes)


def _distinct(database: Database, role: str, name: str) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """The distinct texts, their counts, and for claims their first positions, otherwise each row's code."""
    column = quoted(VALUE + name)
    if role == "claims":
        query = f"SELECT {column}, count(*), min(rowid) FROM input_claims GROUP BY 1 ORDER BY 3"
        texts, rows, first = pa.table(database.connection.sql(query)).columns
        return pd.Series(texts, dtype=TEXT), rows.to_numpy(), first.to_numpy()
    texts = pa.table(database.connection.sql(f"SELECT {column} FROM input_{role}")).column(0)
    codes, distinct = pd.factorize(pd.Series(texts, dtype=TEXT), use_na_sentinel=False)
    return pd.Series(distinct), np.bincount(codes), codes
