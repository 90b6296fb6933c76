"""Bring up Prefect for a command, with its progress on the console."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from casemix.errors import InputError
from casemix.flows.cluster import is_on_this_machine
from casemix.progress import Progress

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
