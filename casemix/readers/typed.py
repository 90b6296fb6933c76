"""Formats whose columns have types: Parquet, DuckDB, SAS, Stata and SPSS."""

import glob
from collections.abc import Mapping, Sequence
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa

from casemix.readers.request import Reading, Request
from casemix.store.database import quoted, read_only

CHUNK = 2_000_000
STATISTICAL = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}


def read_parquet(request: Request) -> Reading:
    origin, path = "read_parquet(?, hive_partitioning = false)", [glob.escape(str(request.path.resolve()))]
    try:
        header = [row[0] for row in request.connection.execute(f"DESCRIBE FROM {origin}", path).fetchall()]
        return Reading(header, _insert(request, _named(request, header), origin, path))
    except (duckdb.InvalidInputException, duckdb.NotImplementedException) as error:
        raise request.refuse(f"cannot be read as Parquet: {str(error).splitlines()[0]}") from None


def read_duckdb(request: Request) -> Reading:
    try:
        other = read_only(request.path)
        # A view could otherwise draw on files that the run's digests do not cover.
        other.execute("SET enable_external_access = false")
    except duckdb.Error as error:
        problem = str(error).splitlines()[0]
        raise request.refuse(f"cannot be opened as a DuckDB file, or is in use: {problem}") from None
    with other:
        listed = other.sql(
            "SELECT table_schema, table_name, list(column_name ORDER BY ordinal_position) "
            "FROM information_schema.columns WHERE table_catalog = current_database() "
            "GROUP BY ALL ORDER BY ALL"
        ).fetchall()
        tables = {row[1] if row[0] == "main" else f"{row[0]}.{row[1]}": row for row in listed}
        schema, table, header = tables[request.choose("table", list(tables), lambda name: tables[name][2])]
        columns = _named(request, header)
        try:
            query = f"SELECT {', '.join(map(quoted, columns.values()))} FROM {quoted(schema)}.{quoted(table)}"
            batches = pa.RecordBatchReader.from_stream(other.sql(query))
        except duckdb.Error as error:
            raise request.refuse(f"{table} cannot be read: {str(error).splitlines()[0]}") from None
        return Reading(header, _insert_arrow(request, columns, batches))


def read_statistical(request: Request) -> Reading:
    """Dates arrive as dates where the file formats them so. Labelled values arrive as their codes."""
    import pyreadstat

    read = getattr(pyreadstat, STATISTICAL[request.path.suffix.lower()])
    options = {"filename_path": str(request.path)}
    if request.source.encoding and read is not pyreadstat.read_por:
        options["encoding"] = request.source.encoding
    try:
        reading = Reading(list(read(**options, metadataonly=True)[1].column_names))
        columns = _named(request, reading.header)
        while reading.rows % CHUNK == 0:
            frame, about = read(
                **options, usecols=[*columns.values()], row_offset=reading.rows, row_limit=CHUNK
            )
            if frame.empty:
                break
            for name in frame.select_dtypes("float64"):
                if about.readstat_variable_types[name] == "float":
                    # In its own precision, a Stata float is written as 1.2 and not as 1.2000000477.
                    frame[name] = frame[name].astype("float32")
                elif read is pyreadstat.read_sas7bdat and 0 < about.variable_storage_width[name] < 8:
                    frame[name] = as_entered(frame[name], about.variable_storage_width[name])
            reading.rows += _insert_arrow(request, columns, pa.Table.from_pandas(frame))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise request.refuse(
            f"cannot be read: {error}. Export it again or, if its text is at fault, set encoding in "
            f"[{request.key}]."
        ) from None
    return reading


def as_entered(values: pd.Series, width: int) -> pd.Series:
    """The shortest decimals that SAS would cut to these, in a variable of fewer than eight bytes."""

    def shortest(value: float) -> float:
        step = np.spacing(abs(value)) * 256 ** (8 - width)
        candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
        return next(each for each in candidates if 0 <= abs(each) - abs(value) < step)

    fractions = values[np.isfinite(values) & (values % 1 != 0)]
    return fractions.map({value: shortest(value) for value in fractions.unique()}).combine_first(values)


def _named(request: Request, header: list[str]) -> dict[str, str]:
    return {name: header[place] for name, place in request.places(header).items()}


def _insert_arrow(request: Request, columns: Mapping[str, str], arrow: Any) -> int:
    request.connection.register("batches", arrow)
    rows = _insert(request, columns, "batches")
    request.connection.unregister("batches")
    return rows


def _insert(request: Request, columns: Mapping[str, str], origin: str, parameters: Sequence[str] = ()) -> int:
    types = {
        row[0]: row[1] for row in request.connection.execute(f"DESCRIBE FROM {origin}", parameters).fetchall()
    }
    decimal = request.source.decimal or "."
    texts = {name: _as_text(quoted(column), types[column], decimal) for name, column in columns.items()}
    return request.insert(texts, origin, parameters)


def _as_text(column: str, kind: str, decimal: str) -> str:
    if kind in ("DOUBLE", "FLOAT") or kind.startswith("DECIMAL"):
        # SAS and Stata keep every number, ids too, as floating point.
        whole = f"abs({column}) < 1e18 AND {column} = floor({column})"
        return f"if({whole}, {column}::BIGINT::VARCHAR, replace({column}::VARCHAR, '.', '{decimal}'))"
    if kind == "TIMESTAMP WITH TIME ZONE":
        # In UTC, so that the day does not depend on this machine's zone.
        return f"make_timestamp(epoch_us({column}))::VARCHAR"
    return f"{column}::VARCHAR"
