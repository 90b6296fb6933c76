"""The flow that runs a study: a task a stage.

Prefect sees paths, stage names and states. Tables travel through the run's database and closures, never as
parameters or stored results, and error messages, which may quote a patient's values, are held back.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.utilities.annotations import opaque

from casemix.progress import Progress
from casemix.tasks.context import Context, Stage
from casemix.tasks.execution import execute

PRIVATE = {"cache_policy": NO_CACHE, "persist_result": False, "log_prints": False}

watcher: ContextVar[Progress | None] = ContextVar("watcher", default=None)


class Withheld(Exception):
    """Stands in for an error in Prefect's states and logs. The caller finds the real one in `original`."""

    original: Exception


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Withheld:
        raise
    except Exception as error:
        stand_in = Withheld(f"{type(error).__name__}; its message is withheld, as it may quote patient data")
        stand_in.original = error
    # Raised out here so that the traceback does not chain to the original.
    raise stand_in


@task(name="batch", **PRIVATE)
def _batch(function: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
    return _guarded(function, shared, batch)


def _map(function: Callable[[Any, Any], Any], shared: Any, batches: Sequence[Any]) -> list[Any]:
    futures = [_batch.submit(function, opaque(shared), opaque(batch)) for batch in batches]
    return [future.result() for future in futures]


def _as_task(stage: Stage, context: Context) -> None:
    def run() -> None:
        _guarded(stage.run, context)

    try:
        task(run, name=stage.name, description=stage.title, **PRIVATE)()
    except Withheld as stand_in:
        raise stand_in.original from None


@flow(name="casemix", persist_result=False, log_prints=False)
def run_study(study: str, out: str, period: str | None = None) -> str:
    """Run the study file, and return the id of the new run under `out`."""
    return _guarded(
        lambda: execute(Path(study), Path(out), period, progress=watcher.get(), mapper=_map, call=_as_task).id
    )
