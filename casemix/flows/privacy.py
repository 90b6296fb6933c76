"""Keep patient data out of Prefect, which sees paths, stage names and states."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from prefect.cache_policies import NO_CACHE

from casemix.store.failures import is_interrupt, is_transient

T = TypeVar("T")

PRIVATE_FLOW: dict[str, Any] = {"persist_result": False, "log_prints": False}
PRIVATE_TASK: dict[str, Any] = PRIVATE_FLOW | {"cache_policy": NO_CACHE}


class Parcel:
    """Prefect walks through collections and dataclasses, and Dask may log them. This is opaque to both."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def take(self) -> Any:
        """Empty it, since Prefect holds on to every task's result until the flow ends."""
        content, self.content = self.content, None
        return content


class HiddenError(Exception):
    """Stands in for an error in Prefect's states and logs, as a message may quote a patient's values."""

    original: Exception
    transient: bool
    travels = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Prefect pickles a failed flow's exception into its storage, even with persistence off.
        return type(self), self.args, vars(self) if self.travels else None


def withholding(
    work: Callable[[], T], explain: Callable[[Exception], str] = lambda error: "", travels: bool = False
) -> T:
    """`explain` may put the error somewhere safe, and give a sentence that says where.

    The real error survives pickling only if it `travels`, as it must to come back from a Dask worker.
    """
    try:
        return work()
    except Exception as error:
        if is_interrupt(error):
            raise KeyboardInterrupt from None
        text = f"{type(error).__name__}. Its message is withheld, as it may quote patient data."
        stand_in = HiddenError(text + explain(error))
        stand_in.original, stand_in.transient, stand_in.travels = error, is_transient(error), travels
    # Raised out here so that the traceback does not chain to the original.
    raise stand_in


@contextmanager
def disclosing() -> Iterator[None]:
    """Around a call to a task or flow: raise the real error again, now that Prefect has seen the stand-in."""
    try:
        yield
    except HiddenError as stand_in:
        original = stand_in.original
        behind = original.__context__
        try:
            raise original
        finally:
            original.__context__ = behind
