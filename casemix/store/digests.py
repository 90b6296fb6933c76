"""SHA-256 digests of values, files, tables and the software. Stored runs depend on how they are made."""

import getpass
import hashlib
import json
import platform
import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import casemix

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


@cache
def code_digest() -> str:
    """Covers the package's own files, which can change while its version does not."""
    root = Path(casemix.__file__).parent
    paths = [path for path in root.rglob("*.*") if path.suffix in (".py", ".sql", ".html", ".css", ".js")]
    files = {
        path.relative_to(root).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths
    }
    return of_value(sorted(files.items()))


@cache
def dependencies() -> dict[str, str]:
    """Every installed package: a dependency's own dependencies can move a digit too."""
    found: dict[str, str] = {}
    for each in metadata.distributions():
        # Parsing all of the metadata would take twenty times as long.
        text = each.read_text("METADATA") or each.read_text("PKG-INFO") or ""
        name, version = (re.search(rf"^{field}: (\S+)", text, re.MULTILINE) for field in ("Name", "Version"))
        if name and version:
            found.setdefault(re.sub(r"[-_.]+", "-", name[1]).lower(), version[1])
    return {name: found[name] for name in sorted(found) if name != "casemix"}


def environment() -> dict[str, Any]:
    from llvmlite.binding import get_host_cpu_name

    return {
        "casemix": casemix.__version__,
        "code": code_digest(),
        "platform": {
            "python": platform.python_version(),
            "system": platform.system(),
            "machine": platform.machine(),
            "libc": " ".join(platform.libc_ver()).strip(),
            # Numba and BLAS choose their instructions by processor, and so their rounding.
            "processor": get_host_cpu_name(),
        },
        "dependencies": dependencies(),
    }


def author() -> dict[str, str]:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        # A container may run under a number that has no name.
        user = "unknown"
    return {"user": user, "host": platform.node()}
