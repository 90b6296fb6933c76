"""From the text that `read` stored to typed columns, with one row for each patient and look-ups for SQL.

Python decides what each distinct text means, so that SQL only ever looks text up.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from casemix.common.conditions import Condition, columns_like
from casemix.common.errors import count, listing
from casemix.methods.core import Note
from casemix.methods.core.matching import first_codes, meets
from casemix.methods.core.values import tokens
from casemix.readers.cells import TEXT, Cells, clean
from casemix.readers.dates import SHORT_YEAR, YEARS, without_time
from casemix.readers.request import VALUE, find_columns, spelt_out
from casemix.store.database import Database, quoted, registered
from casemix.study import Study
from casemix.study.section import Use
from casemix.study.sources import Patients
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import LONG, Input, InputColumn

# The keys whose columns name the provider that treated a patient.
TREATING = ("patients.provider", "claims.provider", "stays.provider")
# Hardly anyone lives more than this many years past 100.
OLDEST_OVER_100 = 10


def merged(given: Input, settings: Patients) -> Input:
    """Each column takes the value of whichever of a patient's rows has one. Validation reports conflicts."""
    if settings.id not in given.columns:
        return given
    owners, ids = pd.factorize(given.columns[settings.id].text)
    # A row with no id stays by itself, for validation to name.
    owners[owners < 0] = len(ids) + np.arange((owners < 0).sum())
    if owners.max() + 1 == len(owners):
        return given
    columns = {name: _merge(column, owners, settings.taken(name)) for name, column in given.columns.items()}
    return replace(given, columns=columns, owners=owners)


def _merge(column: InputColumn, owners: np.ndarray, take: str | None) -> InputColumn:
    values = tokens(column.text) if "outcome" in column.kinds else column.typed
    ranks = pd.factorize(values, sort=take in ("min", "max"))[0]
    places = np.arange(len(owners))
    preference = {"last": -places, "min": ranks, "max": -ranks}.get(take or "first", places)
    whole = np.ones(len(owners), bool) if column.stated is None else column.stated.isna().to_numpy()
    # What cannot be read comes first so that it is reported, and a coded unknown comes before a blank.
    standing = np.select([column.unread, (ranks >= 0) & whole, ranks >= 0, column.unknown], [0, 1, 2, 3], 4)
    order = np.lexsort([preference, standing, owners])
    chosen = order[np.flatnonzero(np.diff(owners[order], prepend=-1))]
    result = column.take(chosen)
    if take is not None:
        return result
    differs = (ranks >= 0) & (ranks != ranks[chosen][owners])
    if column.stated is not None:
        # A date that gives only its month agrees with any day of that month.
        vague = np.flatnonzero(differs & ~whole)
        days = result.text.take(owners[vague])
        differs[vague] = [not d.startswith(s) for d, s in zip(days, column.stated.take(vague), strict=True)]
    return replace(result, conflicts=np.unique(owners[differs]))


def locate(keys: pd.Series, known: pd.Series) -> np.ndarray:
    """Where each key first stands among the known texts; −1 if it is missing or not there."""
    wanted, listed = (pa.array(each.astype(TEXT).array) for each in (keys, known))
    return pc.index_in(wanted, listed, skip_nulls=True).fill_null(-1).to_numpy()


def stored_input(context: Context, role: str) -> Input:
    key = ("input", role)
    if key not in context.memo:
        study = context.study
        given = _understand(context.database, study, role)
        if role == "patients":
            patients = study.patients
            given = merged(given, patients) if study.merges_patients else given
            given = _born_in_time(context, given)
            given = _in_order(given, patients.birth_date, patients.index_date)
            given = _in_order(given, patients.index_date, patients.death_date)
            given = _in_order(given, patients.index_date, patients.follow_up_date)
        elif role == "enrolment" and study.enrolment:
            given = _in_order(given, study.enrolment.start, study.enrolment.end)
        context.memo[key] = given
    return context.memo[key]


def in_full(context: Context, given: Input, name: str, positions: np.ndarray | None = None) -> InputColumn:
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
    notes += _merge_providers(study, uses, spelt, cells)
    notes += [_span(name, each) for name, each in members.items()]
    columns = {name: _column(name, cells[name], places, role) for name, (_, _, places) in found.items()}
    name = files["path"].iloc[0] if len(files) == 1 else source.name_in(role)
    return Input(role, name, columns, absent, files, database.read("skipped_rows", role=role), notes, members)


def _merge_providers(
    study: Study, uses: list[Use], spelt: Mapping[str, list[str]], cells: Mapping[str, Cells]
) -> Iterator[Note]:
    """Give old codes their new ones, before visits are counted or stays are joined."""
    mapping = study.providers.merged if study.providers else {}
    columns = {name for use in uses if use.key in TREATING for name in spelt[use.column] if name in cells}
    for old, new in mapping.items() if columns else ():
        rows = 0
        for name in columns:
            found = (cells[name].text == old).fillna(False)
            rows += int(cells[name].rows[found.to_numpy(bool)].sum())
            cells[name].text = cells[name].text.mask(found, new)
        if rows:
            yield Note(f"Provider {old} is counted as {new}.", rows)
        else:
            yield Note(f"providers.merged names {old!r}, which no row has. Check its spelling.", warning=True)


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


def _column(name: str, cells: Cells, places: np.ndarray, role: str) -> InputColumn:
    index = pd.Index(places) if role in LONG else cells.raw.index
    raw, text, unread, unknown, stated = (
        None if part is None else part.rename(name).set_axis(index)
        for part in (cells.raw, cells.text, cells.unread, cells.unknown, cells.stated)
    )
    column = InputColumn(
        raw, text, unread, unknown, stated, cells.rows, cells.kinds, cells.remedy, cells.advice
    )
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


def _born_in_time(context: Context, given: Input) -> Input:
    """A two-digit year of birth is in the century before, if the patient would not yet have been born."""
    study, name = context.study, context.study.patients.birth_date
    if name not in given.columns or study.patients.dates is None:
        return given
    column = given.columns[name]
    short = without_time(column.raw.str.strip()).str.fullmatch(SHORT_YEAR).fillna(False).astype(bool)
    if not short.any():
        return given
    if study.stays:
        admitted = stored_input(context, "stays").columns.get(study.stays.admitted)
        seen = None if admitted is None else admitted.typed.max()
    else:
        index = given.columns.get(study.patients.index_date or "")
        seen = None if index is None else index.typed.fillna(index.typed.max())
    if seen is None:
        return given
    unborn = short & (column.typed > seen)
    if not unborn.any():
        return given
    earlier = (column.typed[unborn] - pd.DateOffset(years=100)).dt.strftime("%Y-%m-%d")
    rows = count(int(unborn.sum()), "row")
    notes = [Note(f"In {rows}, the two-digit year of {name} was read as 19xx, since 20xx is too late.")]
    children = short & ~unborn & ((seen - column.typed).dt.days < OLDEST_OVER_100 * 365)
    if children.any():
        text = f"In {count(int(children.sum()), 'row')}, {name} could be a child's or a centenarian's."
        notes.append(Note(f"{text} It was read as a child's. Give years in four digits.", warning=True))
    columns = given.columns | {name: replace(column, text=column.text.mask(unborn, earlier))}
    return replace(given, columns=columns, notes=[*given.notes, *notes])


def _in_order(given: Input, earlier: str | None, later: str | None) -> Input:
    """Where filling in a day has put two dates the wrong way round, move it to the other date."""
    if earlier not in given.columns or later not in given.columns:
        return given
    columns, notes = dict(given.columns), list(given.notes)
    for name, other in ((later, earlier), (earlier, later)):
        stated = columns[name].stated
        if stated is not None:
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


FIRST_DAY = np.datetime64(f"{YEARS.start}-01-01")


def day_numbers(dates: Any) -> np.ndarray:
    """Days since the earliest date that can be read, so that none is negative. NaN where missing."""
    return (np.asarray(dates, "datetime64[D]") - FIRST_DAY) / np.timedelta64(1, "D")


class LookUps:
    """Builds one query over a stored input. Each column is joined once, however much is asked of it."""

    def __init__(self, given: Input) -> None:
        self.given = given
        self._values: dict[str, dict[str, np.ndarray]] = {}

    def value(self, name: str, values: Any, default: str = "NULL") -> str:
        """SQL for a row's value, from one for each distinct text of this column. NaN stands for NULL."""
        fields = self._values.setdefault(name, {})
        field = f"v{len(fields)}"
        fields[field] = np.asarray(values)
        found = f"look_up_{list(self._values).index(name)}.{field}"
        return found if default == "NULL" else f"coalesce({found}, {default})"

    def day(self, name: str) -> str:
        return self.value(name, day_numbers(self.given.columns[name].typed)) + "::INTEGER"

    def code(self, name: str | None, texts: pd.Series | None = None) -> str:
        """SQL for a number that rows share if they agree in this column, or in these `texts` for it."""
        if name is None:
            return "NULL::INTEGER"
        places = pd.factorize(self.given.columns[name].text if texts is None else texts)[0]
        return self.value(name, places.astype(np.int32))

    def meets(self, names: Sequence[str], condition: Condition, several: bool, codes: bool = False) -> str:
        """SQL for whether a row meets the condition in its one column or, with `several`, in any of them.

        With `codes` and not `several`, only the first code in a cell counts.
        """
        sought, wanted = condition.over_several_columns() if several else (condition, True)
        columns = {name: self.given.columns[name].typed for name in names}
        if codes and not several:
            columns = {name: first_codes(values) for name, values in columns.items()}
        tests = [self.value(name, meets(values, sought, codes), "false") for name, values in columns.items()]
        return f"({'' if wanted else 'NOT '}({' OR '.join(tests)}))"

    def meets_all(self, where: Mapping[str, Condition]) -> str:
        tests = [
            self.meets(self.given.spelt_out([name]), condition, name in self.given.members)
            for name, condition in where.items()
        ]
        return " AND ".join(tests) or "true"

    @contextmanager
    def joined(self, connection: duckdb.DuckDBPyConnection) -> Iterator[str]:
        """The query's FROM clause, in which the input is called `given`."""
        frames, clause = {}, f"input_{self.given.role} AS given"
        for k, (name, values) in enumerate(self._values.items()):
            column = self.given.columns[name]
            frame = pd.DataFrame({"text": column.raw.array, **values})
            frames[f"look_up_{k}"] = frame = frame[column.text.notna().to_numpy()]
            # A blank has a meaning only where `recode` gives it one.
            equals = "IS NOT DISTINCT FROM" if frame["text"].isna().any() else "="
            clause += f" LEFT JOIN look_up_{k} ON given.{quoted(VALUE + name)} {equals} look_up_{k}.text"
        with registered(connection, **frames):
            yield clause
