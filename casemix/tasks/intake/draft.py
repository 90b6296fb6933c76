"""A first study file, drafted from the data."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from casemix.errors import InputError, suggest
from casemix.methods.core.values import NO, YES, tokens
from casemix.readers.cells import Cells, clean
from casemix.readers.files import expand, read_file
from casemix.readers.request import VALUE, Request, find_columns
from casemix.store.database import Database, quoted
from casemix.study.sources import Source

FEW_LEVELS, MANY_LEVELS = 12, 60
USUAL_MINIMUM = 30


def draft_study(path: Path, provider: str, outcome: str, layout: Mapping[str, str]) -> str:
    """`layout` holds any settings without which the file cannot be read, such as its sheet."""
    source = Source.checked({"path": path.absolute().as_posix(), **layout})
    if provider.casefold() == outcome.casefold():
        raise InputError(f"{provider!r} cannot be both the provider and the outcome.")
    columns, separators = _read(source, [provider, outcome])
    text = {name: Cells(raw, rows, {"category"}) for name, (raw, rows) in columns.items()}
    numeric = {
        name: Cells(raw, rows, {"number"}) for name, (raw, rows) in columns.items() if name != provider
    }
    text[provider].kinds, text[outcome].kinds = {"identifier"}, {"outcome"}
    for each in (text, numeric):
        clean(each, source, "patients", separators)
    sizes = _counts(text.pop(provider))
    large = (sizes >= USUAL_MINIMUM).sum()
    definition = list(_outcome(outcome, text.pop(outcome)))
    measures, categories = [], []
    for name, cells in text.items():
        counts = _counts(cells)
        gaps = 1 - counts.sum() / cells.rows.sum()
        missing = f", {gaps:.0%} missing" if gaps >= 0.005 else ""
        measured = not numeric[name].unread.any() and not cells.text.str.fullmatch(r"0[0-9]+").any()
        if measured and len(counts) > FEW_LEVELS:
            values = numeric[name].text.dropna().astype(float)
            if len(counts) < counts.sum() or (values % 1).any():
                measures.append(f"    # {_toml(name)},  # {values.min():g} to {values.max():g}{missing}")
        elif 1 < len(counts) <= MANY_LEVELS and len(counts) < counts.sum():
            categories.append(f"    # {_toml(name)},  # {len(counts)} levels{missing}")
    lines = [
        f"title = {_toml(f'{outcome} by {provider}')}",
        "seed = 1",
        "",
        "[patients]",
        f"path = {_toml(source.path)}  # may also be relative to this file",
        *(f"{key} = {_toml(value)}" for key, value in layout.items()),
        f"provider = {_toml(provider)}",
        "",
        "# Uncomment what was true of a patient before care began, and nothing that came after.",
        "# Until you do, results are not adjusted for case mix.",
        "[covariates]",
        "numeric = [",
        *measures,
        "]",
        "categorical = [",
        *categories,
        "]",
        "",
        f"[outcomes.{outcome if re.fullmatch('[A-Za-z0-9_-]+', outcome) else _toml(outcome)}]",
        f"column = {_toml(outcome)}",
        *definition,
        '# better = "lower"  # or "higher"',
        "",
        "[small_providers]",
        f"min_patients = {USUAL_MINIMUM}  # {large:,} of {len(sizes):,} providers have this many",
        f'action = "{"exclude" if large >= 2 else "keep"}"  # "exclude", "cluster" or "keep"',
        "",
        "[estimation]",
        'method = "adaptive"  # or "layered", "sbw", "penalized"',
    ]
    return "\n".join(lines) + "\n"


def _read(source: Source, named: list[str]) -> tuple[dict[str, tuple[pd.Series, np.ndarray]], set[str]]:
    """Each column's distinct texts and their counts, and the files' separators."""
    with Database.create(None) as database:
        connection, separators = database.connection, set()
        connection.execute(f"CREATE TABLE data ({', '.join(f'{quoted(VALUE + c)} VARCHAR' for c in named)})")
        for name, path in expand(Path(), source.path).items():
            reading = read_file(Request(path, name, "patients", source, named, connection, "data", True))
            for column in set(named) - set(find_columns(reading.header, named)):
                raise InputError(f"{name} has no column {column!r}.{suggest(column, reading.header)}")
            separators.add(reading.separator or "")
        data = database.read("data")
    if data.empty:
        raise InputError(f"{source.path} is empty: it has no rows of data.")
    counts = {str(name): data[name].astype("string").value_counts(dropna=False) for name in data}
    return {
        n.removeprefix(VALUE): (pd.Series(c.index), c.to_numpy(int)) for n, c in counts.items()
    }, separators


def _counts(cells: Cells, spelt: pd.Series | None = None) -> pd.Series:
    """Rows for each value, commonest first."""
    counts = pd.Series(cells.rows).groupby(cells.text if spelt is None else spelt).sum()
    return counts.sort_values(ascending=False, kind="stable")


def _outcome(name: str, cells: Cells) -> Iterator[str]:
    codes = list(_counts(cells, tokens(cells.text)).index)
    words = [code for code in codes if not np.isfinite(pd.to_numeric(code, errors="coerce"))]
    if len(codes) < 2:
        raise InputError(f"Column {name!r} is constant or empty, so there is nothing to compare.")
    if cells.remedy:
        yield f"# Some of these cannot be read as numbers. {cells.remedy}"
    elif set(codes) & YES and set(codes) & NO and (len(codes) <= 4 or len(words) == len(codes)):
        if others := [code for code in codes if code not in YES | NO]:
            counted = "" if words else ' If it is a count, write type = "continuous" instead.'
            yield f"missing = {_toml(others)}  # check: neither yes nor no.{counted}"
    elif len(codes) == 2 or len(codes) == len(words) <= FEW_LEVELS:
        yield f"event = {_toml(codes[1])}  # check: the other value is {_toml(codes[0])}"
        if codes[2:]:
            yield f"missing = {_toml(codes[2:])}  # check: patients with these are left out"
    elif len(words) > FEW_LEVELS:
        raise InputError(f"Column {name!r} holds {len(words):,} different texts. Is it the outcome?")
    else:
        yield 'type = "continuous"'
        if words:
            yield f"missing = {_toml(words)}  # check: these are not numbers"


def _toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
