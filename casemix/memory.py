"""Keep the garbage collector from work that frees nothing, and give freed memory back to the system."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def collector_paused(lasting: bool = False) -> Iterator[None]:
    """Around imports and compiling, whose many lasting objects each collection would walk again.

    `lasting` hides all that then exists from later collections too, which suits a command but no notebook.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if lasting:
            gc.freeze()
        if was_on:
            gc.enable()


def return_freed() -> None:
    """Arrow, DuckDB and NumPy each keep what they have freed, where the others cannot use it."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux":
        # Only glibc has this.
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)
