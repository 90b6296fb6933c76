"""How Numba compiles our loops, and where it keeps the result.

Compiling is most of the first run, so kernels keep to what is quick to compile: they allocate nothing, take
no views of arrays, and call each other at most two deep, since every caller optimises its callees again.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

from casemix.system.process import collector_paused

_OPTIONS = {
    "error_model": "numpy",
    # Sums may be reordered so that they vectorise. NaN and infinity keep their meaning, for the checks.
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    # They only fuse operations on whole arrays.
    "no_rewrites": True,
    # With nothing allocated, there are no references to count.
    "_nrt": False,
}
# Kernels are called only from compiled code, so they need no Python wrapper.
kernel = njit(no_cpython_wrapper=True, **_OPTIONS)

_KERNELS = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


class _Cache(FunctionCache):
    """It only saves time: one that is damaged, full or unreadable changes nothing else."""

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        # Numba watches only the file of the entry point, and not those of its kernels.
        return *super()._index_key(*arguments), _KERNELS

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function for Python to call. It is cached if there is a folder that Numba can write to."""
    compiled = njit(nogil=True, **_OPTIONS)(function)
    compiled.compile = collector_paused()(compiled.compile)
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
    return compiled
