"""Timing and memory, as every benchmark measures them."""

import inspect
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits


def best_of(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least processor time, with one BLAS thread, and the result. Other programs barely disturb it."""
    times = []
    with threadpool_limits(1, "blas"):
        for _ in range(repeats):
            began = time.process_time()
            result = work()
            times.append(time.process_time() - began)
    return min(times), result


@dataclass(frozen=True)
class Process:
    seconds: float
    processor_seconds: float
    gigabytes: float
    output: str


def process(command: Sequence[object]) -> Process:
    """Run a command to its end. Memory is the peak of its largest process; output joins both streams."""
    began = time.perf_counter()
    line = [str(part) for part in command]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8") as child:
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{line} failed:\n{output}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Process(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, peak / 1e9, output)


def alone(function: Callable[..., object], *arguments: object) -> Process:
    """Call a benchmark's function in a new process, for its own peak memory. Arguments arrive as text."""
    module = f"benchmarks.{Path(inspect.getfile(function)).stem}"
    code = f"import sys, {module} as m; m.{function.__name__}(*sys.argv[1:])"
    return process([sys.executable, "-c", code, *arguments])
