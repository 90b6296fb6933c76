"""Pass the progress display and the Dask address to a flow without Prefect storing them."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from casemix.common.progress import Progress
from casemix.flows.isolation import VARIABLE, checked_dask
from casemix.flows.privacy import disclosing

T = TypeVar("T")


@dataclass(frozen=True)
class Caller:
    """`dask` is no parameter: the right to start a run is not the right to send its data elsewhere."""

    progress: Progress
    dask: str | None
    attended: bool = True

    def call(self, flow: Callable[..., T], *arguments: Any) -> T:
        token = _current.set(self)
        try:
            with disclosing():
                return flow(*arguments)
        finally:
            _current.reset(token)


_current: ContextVar[Caller | None] = ContextVar("caller", default=None)


def caller() -> Caller:
    """The command that called this flow or, under a worker, what its environment says."""
    return _current.get() or Caller(Progress(), checked_dask(os.environ.get(VARIABLE)), attended=False)
