"""Run batches and random replicates in parallel, with the same results however they are shared out."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from casemix.common.errors import InputError

TOGETHER = 8


class Mapper(Protocol):
    """Apply `function(shared, batch)` to each batch, in order. A flow passes one that maps Prefect tasks.

    Batches may run on other machines: `function` is a module-level function, and touches no file.
    """

    def __call__(
        self, function: Callable[[Any, Any], Any], shared: Any, batches: Sequence[Any]
    ) -> list[Any]: ...


def in_process(function: Callable[[Any, Any], Any], shared: Any, batches: Sequence[Any]) -> list[Any]:
    return [function(shared, batch) for batch in batches]


def batches_of(replicates: int | range, most: int = 8) -> list[range]:
    """A few large batches, since each mapped task has a fixed cost."""
    numbers = replicates if isinstance(replicates, range) else range(replicates)
    size = max(25, -(-len(numbers) // most))
    return [numbers[first : first + size] for first in range(0, len(numbers), size)]


def generator(seed: int, replicate: int, stream: Iterable[int] = ()) -> np.random.Generator:
    """One replicate's random numbers, whichever batch, thread or machine draws them."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*stream, replicate)))


def one_thread() -> threadpool_limits:
    """Threaded BLAS rounds differently for each thread count."""
    return threadpool_limits(1, "blas")


def thread_count(asked: int | None = None) -> int:
    if asked is not None:
        return asked
    setting = os.environ.get("CASEMIX_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"CASEMIX_THREADS is {setting!r}. Set it to a whole number, 1 or more.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def repeat(
    once: Callable[[np.random.Generator], Any],
    replicates: int | range,
    seed: int,
    mapper: Mapper = in_process,
    stream: tuple[int, ...] = (),
) -> list[Any]:
    """`once(rng)` for each replicate. It may run on another machine, so it must survive pickling.

    If it has a method `together(generators)`, which gives a result for each, that gets a few at a time.
    """
    batches = mapper(_replicates, (once, seed, stream), batches_of(replicates))
    return [result for batch in batches for result in batch]


def _replicates(shared: tuple[Callable[[np.random.Generator], Any], int, tuple], batch: range) -> list[Any]:
    once, seed, stream = shared
    generators = [generator(seed, replicate, stream) for replicate in batch]
    together = getattr(once, "together", None)
    if together:
        firsts = range(0, len(generators), TOGETHER)
        return [result for first in firsts for result in together(generators[first : first + TOGETHER])]
    return [once(rng) for rng in generators]
