"""From the text that `read` stored to typed columns, and helpers for joining them."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from casemix.conditions import columns_like
from casemix.errors import count, listing
from casemix.methods.core import Note
from casemix.readers.cells import TEXT, Cells, clean
from casemix.readers.request import VALUE, find_columns, spelt_out
from casemix.store.database import Database, quoted
from casemix.study import Study
from casemix.study.section import Use
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import LONG, Column, Input
from casemix.tasks.intake.merging import merged

__all__ = ["Column", "Input", "in_full", "locate", "stored_input"]


def locate(keys: pd.Series, known: pd.Series) -> np.ndarray:
    """Where each key first stands among the known texts; −1 if it is missing or not there."""
    wanted, listed = (pa.array(each.astype(TEXT).array) for each in (keys, known))
    return pc.index_in(wanted, listed, skip_nulls=True).fill_null(-1).to_numpy()


def stored_input(context: Context, role: str) -> Input:
    if (key := ("input", role)) not in context.memo:
        study = context.study
        given = _understand(context.database, study, role)
        if role == "patients":
            patients = study.patients
            given = merged(given, patients) if study.merges_patients else given
            given = _in_order(given, patients.birth_date, patients.index_date)
            given = _in_order(given, patients.index_date, patients.death_date)
            given = _in_order(given, patients.index_date, patients.follow_up_date)
        elif role == "enrolment" and study.enrolment:
            given = _in_order(given, study.enrolment.start, study.enrolment.end)
        context.memo[key] = given
    return context.memo[key]


def in_full(context: Context, given: Input, name: str, positions: np.ndarray | None = None) -> Column:
    """A column with a row for each of these rows of the file, or for all, even if the file is a long one."""
    column = given.columns[name]
    if given.role not in LONG:
        return column if positions is None else column.take(positions)
    query = f"SELECT {quoted(VALUE + name)} FROM input_{given.role}"
    texts = pa.table(context.database.connection.sql(query)).column(0)
    texts = texts if positions is None else texts.take(positions)
    return column.take(pc.index_in(texts, pa.array(column.raw.array).cast(texts.type)).to_numpy())


def _understand(database: Database, study: Study, role: str) -> Input:
    source, uses, files = (
        study.sources[role],
        _uses(database, study, role),
        database.read("input_files", role=role),
    )
    wanted = list(dict.fromkeys(use.column for use in uses))
    headers = _headers(database, role)
    absent: dict[str, tuple[str, list[str]]] = {}
    spelt = spelt_out([name for header in headers.values() for name in header], wanted)
    # Only some settings can take several columns.
    patterns = {use.column for use in uses if not use.several and spelt[use.column] != [use.column]}
    for path, header in headers.items():
        absent |= dict.fromkeys(set(wanted) - set(find_columns(header, wanted)) | patterns, (path, header))
    members = {name: each for name, each in spelt.items() if each != [name] and name not in absent}
    kinds: dict[str, set[str]] = {}
    for use in (use for use in uses if use.column not in absent):
        for name in spelt[use.column]:
            kinds.setdefault(name, set()).add(use.kind)
    found = {name: _distinct(database, role, name) for name in kinds}
    cells = {name: Cells(raw, rows, kinds[name]) for name, (raw, rows, _) in found.items()}
    notes = clean(cells, source, role, set(files["separator"]))
    notes += [_span(name, each) for name, each in members.items()]
    columns = {name: _column(name, cells[name], places, role) for name, (_, _, places) in found.items()}
    name = files["path"].iloc[0] if len(files) == 1 else source.path
    return Input(role, name, columns, absent, files, database.read("skipped_rows", role=role), notes, members)


def _headers(database: Database, role: str) -> dict[str, list[str]]:
    files = database.read("input_files", role=role)
    return {path: json.loads(text) for path, text in zip(files["path"], files["header"], strict=True)}


def _uses(database: Database, study: Study, role: str) -> list[Use]:
    """A column that could be the stay's or the patient's is taken from the stays if they have it."""
    if not study.stays or role not in ("patients", "stays"):
        return study.columns(role)
    header = [name for each in _headers(database, "stays").values() for name in each]
    in_stays, own = find_columns(header, study.shared_columns), study.own_columns(role)
    uses = study.columns(role)
    return [u for u in uses if u in own or u.kind == "text" or (u.column in in_stays) == (role == "stays")]


def _span(pattern: str, names: list[str]) -> Note:
    """A column among numbered ones that has no number, such as DX_DATE among DX_*, is probably a stray."""
    numbered = [part.strip().isdecimal() for part in columns_like(pattern, names).values()]
    shown = f"{names[0]} to {names[-1]}" if all(numbered) and len(names) > 3 else listing(names, 60)
    return Note(f"{pattern} stands for the columns {shown}.", warning=len(set(numbered)) > 1)


def _column(name: str, cells: Cells, places: np.ndarray, role: str) -> Column:
    index = pd.Index(places) if role in LONG else cells.raw.index
    raw, text, unread, unknown, stated = (
        None if part is None else part.rename(name).set_axis(index)
        for part in (cells.raw, cells.text, cells.unread, cells.unknown, cells.stated)
    )
    column = Column(raw, text, unread, unknown, stated, cells.rows, cells.kinds, cells.remedy, cells.advice)
    return column if role in LONG else column.take(places)


def _distinct(database: Database, role: str, name: str) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """The distinct texts, their counts, and for a long file their first positions, else each row's code."""
    column = quoted(VALUE + name)
    if role in LONG:
        query = f"SELECT {column}, count(*), min(rowid) FROM input_{role} GROUP BY 1 ORDER BY 3"
        texts, rows, first = pa.table(database.connection.sql(query)).columns
        return pd.Series(texts, dtype=TEXT), rows.to_numpy(), first.to_numpy()
    texts = pa.table(database.connection.sql(f"SELECT {column} FROM input_{role}")).column(0)
    codes, distinct = pd.factorize(pd.Series(texts, dtype=TEXT), use_na_sentinel=False)
    return pd.Series(distinct), np.bincount(codes), codes


def _in_order(given: Input, earlier: str | None, later: str | None) -> Input:
    """Where filling in a day has put two dates the wrong way round, move it to the other date."""
    if earlier not in given.columns or later not in given.columns:
        return given
    columns, notes = dict(given.columns), list(given.notes)
    for name, other in ((later, earlier), (earlier, later)):
        if (stated := columns[name].stated) is not None:
            days = columns[other].text
            backwards = stated.notna() & (columns[later].typed < columns[earlier].typed)
            moved = [k for k in np.flatnonzero(backwards) if days[k].startswith(stated[k])]
            if moved:
                text = columns[name].text.mask(days.index.isin(moved), days)
                columns[name] = replace(columns[name], text=text)
                rows = count(len(moved), "row")
                notes.append(
                    Note(f"In {rows}, the filled {name} was moved to {other}, to keep them in order.")
                )
    return replace(given, columns=columns, notes=notes)
