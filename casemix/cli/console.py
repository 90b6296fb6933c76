"""Stages and progress bars, on standard error."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from rich import progress
from rich.console import Console

from casemix.progress import Progress


class StageDisplay(Progress):
    """A live bar for the current stage, and a line for each one done."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, markup=False)
        self._bars = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description:<28}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=not self._console.is_terminal,
        )

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def say(self, text: str) -> None:
        self._console.print(text)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Give up the terminal, so that standard output is not drawn over."""
        self.__exit__()
        yield
        self.__enter__()

    def start(self, title: str) -> None:
        self._title, self._began, self._steps = title, time.perf_counter(), 0
        self._remark = ""
        # An attempt that failed has left its bar behind.
        for earlier in self._bars.task_ids:
            self._bars.remove_task(earlier)
        self._bar = self._bars.add_task(title, total=None)

    def expect(self, steps: int) -> None:
        self._steps += steps
        self._bars.update(self._bar, total=self._steps)

    def advance(self, steps: int = 1) -> None:
        self._bars.advance(self._bar, steps)

    def remark(self, text: str) -> None:
        self._remark = f"  {text}"

    def finish(self) -> None:
        self._bars.remove_task(self._bar)
        mark = "✓" if self._console.encoding.startswith("utf") else "+"
        seconds = time.perf_counter() - self._began
        self._console.print(f"{mark} {self._title:<28} {seconds:5.1f} s{self._remark}")
