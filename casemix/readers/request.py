"""The request that every reader is given, and the summary that it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import duckdb

from casemix.common.conditions import columns_like, plain_name
from casemix.common.errors import InputError, count, listing, suggest
from casemix.methods.core import Note
from casemix.store.database import quoted
from casemix.study.sources import Source

MAX_COLUMNS = 20_000
# The prefix keeps a user's column called "row" or "provider" apart from ours.
VALUE = "value."


@dataclass(frozen=True)
class Request:
    """Add the `wanted` columns of one file to `table`, as text.

    `name` is the path as the study gives it, and `key` the study's table, both for messages. With
    `everything`, the other columns are added too, as far as they can be read. For a database or a query,
    `path` is the folder at which relative paths start. `partition` holds the values that the file's folders
    give to all its rows.
    """

    path: Path
    name: str
    key: str
    source: Source
    wanted: Sequence[str]
    connection: duckdb.DuckDBPyConnection
    table: str
    everything: bool = False
    period: str | None = None
    partition: Mapping[str, str | None] = field(default_factory=dict)

    @property
    def is_published(self) -> bool:
        """A table of totals is made for readers, and may have notes under it."""
        return self.key == "totals"

    def refuse(self, problem: str, row: int | None = None) -> InputError:
        return InputError(f"{self.name}{'' if row is None else f', row {row}'}: {problem}")

    def places(self, header: Sequence[str]) -> dict[str, int]:
        """Where each column to be read stands. Validation reports those that are absent."""
        if len(header) > MAX_COLUMNS:
            raise self.refuse(f"{len(header):,} columns, and the limit is {MAX_COLUMNS:,}. Export fewer.")
        found = find_columns(header, [c for each in spelt_out(header, self.wanted).values() for c in each])
        if not found:
            hint = "".join(suggest(name, header) for name in self.wanted[:3])
            if "\N{REPLACEMENT CHARACTER}" in "".join(header):
                hint += f" If the file is not UTF-8, set encoding in [{self.key}]."
            raise self.refuse(
                f"none of the columns {listing(self.wanted)} is there. "
                f"The header seems to be {listing([name[:40] for name in header], 12)}.{hint}"
            )
        for name, where in found.items():
            if len(where) > 1:
                numbers = listing([place + 1 for place in where])
                raise self.refuse(f"columns {numbers} are all named {name!r}. Rename all but one.")
        places = {name: where[0] for name, where in found.items()}
        if self.everything:
            names = [plain_name(name) for name in header]
            single = [k for k, name in enumerate(names) if name and names.count(name) == 1]
            places |= {header[k]: k for k in single if k not in places.values()}
        return places

    def insert(self, columns: Mapping[str, str], origin: str, parameters: Sequence[Any] = ()) -> int:
        """Add rows: `columns` maps each name to its SQL over `origin`. Returns how many."""
        constants = {name: value for name, value in self.from_folders().items() if name not in columns}
        columns = {**columns, **dict.fromkeys(constants, "?::VARCHAR")}
        select = ", ".join(f"{sql} AS {quoted(VALUE + name)}" for name, sql in columns.items())
        present = self.connection.sql(f"FROM {self.table}").columns
        for name in columns:
            if VALUE + name not in present:
                addition = f"ADD COLUMN IF NOT EXISTS {quoted(VALUE + name)} VARCHAR"
                self.connection.execute(f"ALTER TABLE {self.table} {addition}")
        query = f"INSERT INTO {self.table} BY NAME SELECT {select} FROM {origin}"
        return self.connection.execute(query, [*constants.values(), *parameters]).fetchall()[0][0]

    def from_folders(self) -> dict[str, str | None]:
        """The columns to be read that the partition can supply."""
        keys, values = list(self.partition), list(self.partition.values())
        found = {
            name: values[at[0]] for name, at in find_columns(keys, self.wanted).items() if "*" not in name
        }
        return {**self.partition, **found} if self.everything else found

    def choose(self, setting: str, names: Sequence[str], header_of: Callable[[str], Sequence[str]]) -> str:
        """The sheet or table that the study names, or else the only one that fits."""
        given = getattr(self.source, setting)
        if given is not None:
            found = find_columns(names, [given])
            if not found:
                raise self.refuse(f"no {setting} {given!r}.{suggest(given, names)} It has {listing(names)}.")
            return names[found[given][0]]
        if not names:
            raise self.refuse(f"the file is empty: it has no {setting}.")
        fits = {name: len(find_columns(header_of(name), self.wanted)) for name in names}
        best = [name for name in names if fits[name] == max(fits.values())]
        if len(best) > 1 and fits[best[0]]:
            raise self.refuse(
                f'the {setting}s {listing(best)} all fit. Set {setting} = "{best[0]}" in [{self.key}], '
                "or whichever is meant."
            )
        return best[0]


@dataclass
class Reading:
    """`skipped` maps each row of the file that is not data, counting from 1, to what it is.

    `types` has the SQL type of each column that was read, if the format has types.
    """

    header: list[str]
    rows: int = 0
    skipped: dict[int, str] = field(default_factory=dict)
    separator: str | None = None
    sha256: str | None = None
    notes: list[Note] = field(default_factory=list)
    types: dict[str, str] = field(default_factory=dict)

    def remarks(self, name: str) -> list[Note]:
        """The reader's own notes, and a count of the rows that it passed over."""
        notes, reasons = list(self.notes), list(self.skipped.values())
        for reason, words in {"above the header": "above the header", "blank": "with nothing in"}.items():
            if reason in reasons:
                rows = count(reasons.count(reason), "row")
                notes.append(Note(f"In {name}, reading passed over {rows} {words}."))
        if not self.rows:
            notes.append(Note(f"{name} has no rows of data.", warning=True))
        return notes


def find_columns(header: Sequence[str], wanted: Sequence[str]) -> dict[str, list[int]]:
    """The places that match each name: exactly, or else but for letter case, spaces and underscores.

    A name with a * is given the first column that fits it.
    """
    plain = [plain_name(name) for name in header]
    found = {}
    for name in wanted:
        key = plain_name(name)
        near = [k for k, each in enumerate(plain) if each == key]
        places = [k for k in near if header[k] == name] or [k for k in near if header[k] not in wanted]
        if places:
            found[name] = places
        elif like := columns_like(name, header):
            found[name] = [header.index(next(iter(like)))]
    return found


def spelt_out(header: Sequence[str], wanted: Sequence[str]) -> dict[str, list[str]]:
    """The columns that each name stands for: itself or, if it has a *, those of the header that fit.

    These are spelt as the study spells them, so that files whose headers differ in letter case agree.
    """
    own, present = {plain_name(name): name for name in wanted}, set(map(plain_name, header))
    found = {}
    for name in wanted:
        parts = () if plain_name(name) in present else columns_like(name, header).values()
        members = [name.replace("*", part, 1) for part in parts]
        found[name] = [own.get(plain_name(each), each) for each in dict.fromkeys(members)] or [name]
    return found
