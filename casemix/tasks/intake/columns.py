"""An input file as typed columns, with the file and row of every cell for error messages."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from casemix.common.errors import listing
from casemix.methods.core import Note
from casemix.readers.request import VALUE

# These files are too long to hold, so their columns have each distinct text once.
LONG = ("claims", "stays")


@dataclass(frozen=True)
class InputColumn:
    """Series are indexed by position in the stored table. See `Cells`.

    A `LONG` file's have each distinct text once, at its first position, and `rows` says how often it occurs.
    For other inputs `rows` is all ones. `conflicts` lists the merged patients whose rows disagree.
    """

    raw: pd.Series
    text: pd.Series
    unread: pd.Series
    unknown: pd.Series
    stated: pd.Series | None
    rows: np.ndarray
    kinds: Collection[str]
    remedy: str = ""
    advice: str = ""
    conflicts: np.ndarray | None = None

    @cached_property
    def typed(self) -> pd.Series:
        """Floats, dates or text. Missing where it could not be read."""
        readable = self.text.mask(self.unread) if self.unread.any() else self.text
        if "date" in self.kinds:
            return self._cast(readable, pa.timestamp("s"))
        return self._cast(readable.str.lstrip("+"), pa.float64()) if "number" in self.kinds else self.text

    def _cast(self, texts: pd.Series, kind: pa.DataType) -> pd.Series:
        values = pa.chunked_array([[]], kind) if texts.empty else pa.array(texts.array).cast(kind)
        return pd.Series(values.to_numpy(zero_copy_only=False), texts.index, name=texts.name)

    def among(self, rows: np.ndarray) -> "InputColumn":
        """The rows in a mask, under their own positions."""
        parts = {name: getattr(self, name)[rows] for name in ("raw", "text", "unread", "unknown", "rows")}
        return replace(self, **parts, stated=None if self.stated is None else self.stated[rows])

    def take(self, places: np.ndarray) -> "InputColumn":
        """A row for each of these places."""
        index = pd.RangeIndex(len(places))
        parts = {name: getattr(self, name) for name in ("raw", "text", "unread", "unknown", "stated")}
        taken = {
            name: pd.Series(part.array.take(places), index, name=part.name, copy=False)
            for name, part in parts.items()
            if part is not None
        }
        column = replace(self, **taken, rows=np.broadcast_to(1, len(places)), conflicts=None)
        if len(places) > len(self.text) and self.typed is not self.text:
            # Converting the few texts is quicker than converting the many.
            column.__dict__["typed"] = pd.Series(self.typed.to_numpy()[places], index, name=self.text.name)
        return column


@dataclass(frozen=True)
class Input:
    """`columns` holds those that every file has; `absent` maps each other to a file that lacks it.

    `members` gives the columns that each name with a * stands for. Where rows have been merged, `owners`
    says which patient each row of the files went to. Where rows are episodes,
    `origins` gives each one's first stay.
    """

    role: str
    name: str
    columns: dict[str, InputColumn]
    absent: dict[str, tuple[str, list[str]]]
    files: pd.DataFrame
    skipped: pd.DataFrame
    notes: list[Note]
    members: Mapping[str, list[str]] = field(default_factory=dict)
    owners: np.ndarray | None = None
    origins: np.ndarray | None = None

    @property
    def size(self) -> int:
        if self.origins is not None:
            return len(self.origins)
        return int(self.files["rows"].sum() if self.owners is None else self.owners.max() + 1)

    def spelt_out(self, names: Collection[str]) -> list[str]:
        return list(dict.fromkeys(column for name in names for column in self.members.get(name, [name])))

    def frame(self, names: Collection[str]) -> pd.DataFrame:
        columns = {name: self.columns[name].typed for name in self.spelt_out(names)}
        return pd.DataFrame(columns, pd.RangeIndex(self.size))

    def values(self, categorical: Collection[str]) -> dict[str, pd.Series]:
        """The columns as the table `patients` keeps them."""
        return {VALUE + name: c.text if name in categorical else c.typed for name, c in self.columns.items()}

    def counts(self, *names: str) -> pd.Series:
        """How many cells of these columns hold each value."""
        columns = [self.columns[name] for name in names]
        return pd.concat([pd.Series(c.rows, c.typed.array) for c in columns]).groupby(level=0).sum()

    def place(self, position: int) -> str:
        if self.owners is None:
            return self._place(position if self.origins is None else self.origins[position])
        return listing(
            [self._place(int(each)) for each in np.flatnonzero(self.owners == position)], 3
        ).replace(", ", " with ")

    def _place(self, position: int) -> str:
        starts = np.cumsum([0, *self.files["rows"]])
        file = int(np.searchsorted(starts, position, "right")) - 1
        path = self.files["path"].iloc[file]
        row = self._rows(path, np.array([position - starts[file]]))[0]
        return f"row {row}" if len(self.files) == 1 else f"{path} row {row}"

    def row_numbers(self) -> np.ndarray:
        """Each row's number in its file. Later files of a glob carry on from the one before.

        A merged patient has the number of their first row.
        """
        numbers, reached = [], 0
        for path, rows in zip(self.files["path"], self.files["rows"], strict=True):
            numbers.append(reached + self._rows(path, np.arange(rows)))
            reached = numbers[-1].max(initial=reached)
        every = np.concatenate(numbers)
        if self.origins is not None:
            return every[self.origins]
        return every if self.owners is None else every[np.unique(self.owners, return_index=True)[1]]

    def _rows(self, path: str, positions: np.ndarray) -> np.ndarray:
        skipped = self.skipped.loc[self.skipped["path"] == path, "row"].to_numpy()
        data_above = skipped - 1 - np.arange(len(skipped))
        return positions + 1 + np.searchsorted(data_above, positions, "right")
