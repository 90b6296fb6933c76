"""Tell a full disk and a passing fault from errors that would only happen again."""

import errno
import os
import sqlite3
from collections.abc import Collection, Iterator

import duckdb

from casemix.system import windows

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EAGAIN, errno.EHOSTUNREACH, errno.ENETUNREACH)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and those behind it: a reader may have put the system's error in the user's words."""
    while error is not None:
        yield error
        error = error.__context__


def _has_code(error: BaseException, codes: Collection[int], windows_codes: Collection[int]) -> bool:
    if isinstance(error, duckdb.OperationalError | duckdb.FatalException):
        # DuckDB passes on the system's words, and not its number.
        words = [*map(os.strerror, codes), *map(windows.wording, windows_codes if windows.ACTIVE else ())]
        return any(each in str(error) for each in words)
    return isinstance(error, OSError) and (
        error.errno in codes or getattr(error, "winerror", None) in windows_codes
    )


def is_disk_full(error: BaseException) -> bool:
    return any(
        _has_code(each, FULL, windows.FULL) or getattr(each, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
        for each in causes(error)
    )


def is_transient(error: BaseException) -> bool:
    return any(
        _has_code(each, PASSING, windows.PASSING) or isinstance(each, ConnectionError | TimeoutError)
        for each in causes(error)
    )


def is_interrupt(error: BaseException) -> bool:
    """DuckDB and Numba turn Ctrl-C into errors of their own."""
    return any(
        isinstance(each, KeyboardInterrupt) or str(each) == "Query interrupted" for each in causes(error)
    )
