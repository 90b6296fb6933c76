"""What commands share: their arguments, their progress bars, and bringing up Prefect."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

import typer
from rich import progress
from rich.console import Console

from casemix.common.errors import InputError
from casemix.common.progress import Progress
from casemix.flows.isolation import is_on_this_machine

DEFAULT_OUT = Path("casemix-out")

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder that holds runs.")]
RunId = Annotated[
    str | None, typer.Option("--run", metavar="ID", help="A run's id, or its start. Default: the latest.")
]
Period = Annotated[str | None, typer.Option("--period", metavar="PERIOD", help="The year, quarter or month.")]
Periods = Annotated[
    str | None,
    typer.Option(
        "--period", metavar="PERIODS", help="The year, quarter or month, or several: 2021-2024 or 2021,2024."
    ),
]
Dask = Annotated[
    str | None,
    typer.Option(
        "--dask",
        metavar="CLUSTER",
        envvar="CASEMIX_DASK",
        help="Send batches to this Dask scheduler, or to this many worker processes on this machine.",
    ),
]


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


if TYPE_CHECKING:
    from casemix.flows.caller import Caller


def is_asked_for(dask: str | None) -> bool:
    """Commands other than `run` spare themselves Prefect's start-up unless there is a server or a cluster."""
    return bool(dask or os.environ.get("PREFECT_API_URL"))


@contextmanager
def orchestrated(
    progress: Progress,
    dask: str | None,
    meanwhile: Callable[[], None] = lambda: None,
    scheduling: bool = False,
) -> Iterator["Caller"]:
    """The current folder is another one meanwhile, so make paths absolute first."""
    from casemix.flows.server import prefect_server

    progress.start("Start Prefect")
    with prefect_server(meanwhile, scheduling) as embedded:
        from casemix.flows.caller import Caller

        if embedded and dask and not is_on_this_machine(dask):
            raise InputError(
                f"Workers of the Dask cluster at {dask} cannot reach Prefect's embedded server. "
                "Set PREFECT_API_URL to a server that they can."
            )
        progress.finish()
        yield Caller(progress, dask)


def load_libraries() -> None:
    import casemix.flows.study  # noqa: F401
    from casemix.tasks.intake.expectations import library

    library()
