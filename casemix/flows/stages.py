"""A stage as a Prefect task."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from prefect import task

from casemix.flows.privacy import PRIVATE_TASK, disclosing, withholding
from casemix.tasks.context import Context, Stage

RETRY_DELAYS = [2, 15, 60]

# A task and its parameters are pickled with each batch that it sends to Dask, so it can hold no database.
_pending: ContextVar[Callable[[], None]] = ContextVar("pending")


def _run_pending() -> None:
    withholding(_pending.get())


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    return getattr(state.data, "transient", False)


@task(retry_condition_fn=_may_pass, **PRIVATE_TASK)
def _stage() -> None:
    _run_pending()


def as_task(stage: Stage, context: Context) -> None:
    """A stage is tried again only after a fault of the network or of a file server."""
    retries = {"retries": len(RETRY_DELAYS), "retry_delay_seconds": RETRY_DELAYS}
    token = _pending.set(lambda: stage.run(context))
    try:
        with disclosing():
            _stage.with_options(name=stage.name, description=stage.title, **retries)()
    finally:
        _pending.reset(token)
