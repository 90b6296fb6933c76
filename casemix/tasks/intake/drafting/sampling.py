"""Read a file for a draft, and write TOML."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from casemix.errors import InputError, suggest
from casemix.readers.cells import Cells, clean
from casemix.readers.files import expand, read_file
from casemix.readers.request import VALUE, Request, find_columns
from casemix.store.database import Database, quoted
from casemix.study.sources import Source


class Sample:
    """The `named` columns of a source as text and, with `everything`, the others too."""

    def __init__(self, source: Source, named: list[str], everything: bool = False) -> None:
        self.source, self.separators = source, set[str]()
        with Database.create(None) as database:
            connection = database.connection
            connection.execute(
                f"CREATE TABLE data ({', '.join(f'{quoted(VALUE + c)} VARCHAR' for c in named)})"
            )
            for name, path in expand(Path(), source.path).items():
                reading = read_file(
                    Request(path, name, "patients", source, named, connection, "data", everything)
                )
                for column in set(named) - set(find_columns(reading.header, named)):
                    raise InputError(f"{name} has no column {column!r}.{suggest(column, reading.header)}")
                self.separators.add(reading.separator or "")
            data = database.read("data")
        if data.empty:
            raise InputError(f"{source.path} is empty: it has no rows of data.")
        # For each column, each row's place among the distinct texts, and those texts.
        self.columns = {
            str(name).removeprefix(VALUE): pd.factorize(data[name].astype("string"), use_na_sentinel=False)
            for name in data
        }

    def read_as(self, kinds: dict[str, str]) -> dict[str, Cells]:
        cells = {
            name: Cells(pd.Series(self.columns[name][1]), np.bincount(self.columns[name][0]), {kind})
            for name, kind in kinds.items()
        }
        clean(cells, self.source, "patients", self.separators)
        return cells

    def by_row(self, name: str, values: pd.Series) -> pd.Series:
        """From a value for each of the column's distinct texts."""
        return values.take(self.columns[name][0]).reset_index(drop=True)


def toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def table_name(name: str) -> str:
    return name if name.isascii() and name.replace("_", "").replace("-", "").isalnum() else toml(name)
