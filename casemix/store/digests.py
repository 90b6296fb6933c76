"""SHA-256 digests of values, files and tables. Stored runs depend on these definitions: never change them."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

WORTH_A_THREAD = 50_000
INTEGERS = {"BOOLEAN", "TINYINT", "SMALLINT", "INTEGER", "BIGINT", "UTINYINT", "USMALLINT", "UINTEGER"}


def of_value(value: Any) -> str:
    """Keys are not sorted, as the order of a study's outcomes and targets is the order of their rows."""
    return hashlib.sha256(json.dumps(value, separators=(",", ":")).encode()).hexdigest()


def of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def canonical(column: str, kind: str) -> str:
    """SQL that gives a quoted column as 64-bit integers, doubles or text."""
    if kind in INTEGERS:
        return f"{column}::BIGINT"
    if kind == "DATE":
        return f"({column} - DATE '1970-01-01')::BIGINT"
    return f"{column}::DOUBLE" if kind in ("FLOAT", "DOUBLE") else f"{column}::VARCHAR"


def of_rows(types: Mapping[str, str], batches: Iterator[pa.RecordBatch]) -> str:
    """Names, types, and `canonical` values in row order.

    Each column feeds two hashes of its own, so it makes no difference where one batch ends and the next
    begins, and with that neither do threads, compression or the file's layout.
    """
    hashes = [(hashlib.sha256(), hashlib.sha256()) for _ in types]
    # One batch is hashed while DuckDB reads the next.
    with ThreadPoolExecutor(1) as hasher:
        pending = None
        for batch in batches:
            if pending:
                pending.result()
            if batch.num_rows < WORTH_A_THREAD:
                _feed(hashes, batch)
            else:
                pending = hasher.submit(_feed, hashes, batch)
        if pending:
            pending.result()
    return of_value(
        [
            [*column, *(each.hexdigest() for each in pair)]
            for column, pair in zip(types.items(), hashes, strict=True)
        ]
    )


def _feed(hashes: list[tuple[Any, Any]], batch: pa.RecordBatch) -> None:
    for (outline, content), column in zip(hashes, batch.columns, strict=True):
        first, second = _numbers(column) if pa.types.is_primitive(column.type) else _texts(column)
        outline.update(first)
        content.update(second)


def _numbers(column: pa.Array) -> tuple[Any, Any]:
    """Which are missing, and the values."""
    values = column.fill_null(0).to_numpy()
    if values.dtype.kind == "f":
        # Storage need not keep the sign of a zero or the bits of a NaN.
        values = np.where(np.isnan(values), np.nan, values + 0.0)
    missing = column.is_null().to_numpy(zero_copy_only=False)
    return missing.view(np.uint8), values.astype(values.dtype.newbyteorder("<"), copy=False)


def _texts(column: pa.Array) -> tuple[Any, Any]:
    """Lengths, −1 where missing, and the bytes."""
    column = column.cast(pa.large_string())
    lengths = pc.binary_length(column).fill_null(-1).to_numpy().astype("<i4")
    filled = column.fill_null("")
    _, offsets, data = filled.buffers()
    ends = np.frombuffer(offsets, np.int64)
    return lengths, b"" if data is None else data[ends[filled.offset] : ends[filled.offset + len(filled)]]
