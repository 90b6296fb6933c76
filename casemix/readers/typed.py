"""Formats whose columns have types: Parquet and DuckDB, and the Arrow batches of other readers."""

import glob
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from casemix.readers.request import Reading, Request
from casemix.store import digests
from casemix.store.database import Database, quoted, read_only

# Two of DuckDB's row groups, so that each is written once and in full.
CHUNK = 2 * 122_880
OFFSET = re.compile(r"([+-])(\d\d):?(\d\d)")


def read_parquet(request: Request) -> Reading:
    origin, path = "read_parquet(?, hive_partitioning = false)", [glob.escape(str(request.path.resolve()))]
    try:
        types, zones = _types(request, origin, path), _own_zones(request)
        columns = named_columns(request, list(types))
        reading = Reading(list(types), request.insert(_texts(request, columns, types, zones), origin, path))
        reading.types = {name: "TIMESTAMP" if own in zones else types[own] for name, own in columns.items()}
        return reading
    except (duckdb.InvalidInputException, duckdb.NotImplementedException, pa.ArrowException) as error:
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
        columns = named_columns(request, header)
        try:
            query = f"SELECT {', '.join(map(quoted, columns.values()))} FROM {quoted(schema)}.{quoted(table)}"
            relation = other.sql(query)
            types = dict(zip(columns, map(str, relation.types), strict=True))
            batches = pa.RecordBatchReader.from_stream(relation)
        except duckdb.Error as error:
            raise request.refuse(f"{table} cannot be read: {str(error).splitlines()[0]}") from None
        return Reading(header, insert_arrow(request, columns, batches), types=types)


def named_columns(request: Request, header: list[str]) -> dict[str, str]:
    return {name: header[place] for name, place in request.places(header).items()}


def insert_arrow(
    request: Request, columns: Mapping[str, str], arrow: Any, instead: Mapping[str, str] | None = None
) -> int:
    """`instead` gives, for a column, another whose text stands in where the first has no value."""
    request.connection.register("batches", arrow)
    try:
        texts = _texts(request, columns, _types(request, "batches", ()), {})
        for name, column in columns.items():
            if instead and column in instead:
                texts[name] = f"coalesce({quoted(instead[column])}::VARCHAR, {texts[name]})"
        return request.insert(texts, "batches")
    finally:
        request.connection.unregister("batches")


def insert_batches(
    request: Request, header: list[str], names: Sequence[str], batches: Iterable[pa.RecordBatch]
) -> Reading:
    """Add the rows, holding only a chunk of them at a time. `names` are for their columns.

    There is no file to digest, so the digest is that of the rows as they were stored.
    """
    reading, columns = Reading(header), {name: f"c{k}" for k, name in enumerate(names)}

    def stored() -> Iterator[pa.RecordBatch]:
        for chunk in _chunks(batches, list(columns.values())):
            request.connection.register("batches", chunk)
            texts = _texts(request, columns, _types(request, "batches", ()), {})
            select = ", ".join(f"{texts[name]} AS {column}" for name, column in columns.items())
            chunk = pa.table(request.connection.sql(f"SELECT {select} FROM batches"))
            reading.rows += insert_arrow(request, columns, chunk)
            Database(request.connection).shed_cache()
            yield from chunk.to_batches()

    # Not in one transaction, which would keep every chunk in memory until it ended.
    reading.sha256 = digests.of_rows(dict.fromkeys(names, "VARCHAR"), stored())
    return reading


def _chunks(batches: Iterable[pa.RecordBatch], names: list[str]) -> Iterator[pa.Table]:
    held: list[pa.RecordBatch] = []
    for batch in batches:
        held.append(pa.record_batch(batch.columns, names))
        while sum(map(len, held)) >= CHUNK:
            table = pa.Table.from_batches(held)
            yield table[:CHUNK]
            held = table[CHUNK:].to_batches()
    if held:
        yield pa.Table.from_batches(held)


def _types(request: Request, origin: str, parameters: Sequence[str]) -> dict[str, str]:
    described = request.connection.execute(f"DESCRIBE FROM {origin}", parameters).fetchall()
    return {row[0]: row[1] for row in described}


def _texts(
    request: Request, columns: Mapping[str, str], types: Mapping[str, str], zones: Mapping[str, str]
) -> dict[str, str]:
    decimal = request.source.decimal or "."
    return {
        name: _as_text(quoted(column), types[column], decimal, zones.get(column))
        for name, column in columns.items()
    }


def _as_text(column: str, kind: str, decimal: str, zone: str | None) -> str:
    if kind in ("DOUBLE", "FLOAT") or kind.startswith("DECIMAL"):
        # SAS and Stata keep every number, ids too, as floating point.
        whole = f"abs({column}) < 1e18 AND {column} = floor({column})"
        return f"if({whole}, {column}::BIGINT::VARCHAR, replace({column}::VARCHAR, '.', '{decimal}'))"
    if kind != "TIMESTAMP WITH TIME ZONE":
        return f"{column}::VARCHAR"
    if zone is None:
        # In UTC, so that the day does not depend on this machine's zone.
        return f"make_timestamp(epoch_us({column}))::VARCHAR || '+00'"
    offset = OFFSET.fullmatch(zone)
    if offset:
        minutes = 60 * int(offset[2]) + int(offset[3])
        return f"(make_timestamp(epoch_us({column})) {offset[1]} INTERVAL {minutes} MINUTE)::VARCHAR"
    return f"timezone({duckdb.ConstantExpression(zone)}, {column})::VARCHAR"


def _own_zones(request: Request) -> dict[str, str]:
    """Parquet keeps moments in UTC, and its writer may note the zone in which they were shown."""
    if request.source.timezone:
        return {}
    zones = {field.name: getattr(field.type, "tz", None) for field in pq.read_schema(request.path)}
    return {name: zone for name, zone in zones.items() if zone not in (None, "UTC", "Etc/UTC", "+00:00")}
