"""Work on many views, spread by the run's mapper."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from casemix.methods.core.parallel import one_thread
from casemix.tasks.context import Context
from casemix.tasks.standardization.analyses import View

# Each mapped task has a fixed cost, so cheap views share a few.
FEW_BATCHES = 4
PATIENTS_A_BATCH = 200_000


def over_views(
    context: Context, work: Callable[..., Any], views: Sequence[View], *more: Sequence[Any]
) -> Iterator[tuple[View, Any]]:
    """Each view with `work(view, ...)`, in order. `more` holds further arguments, a list for each."""
    jobs = list(zip(views, *more, strict=True))
    if len(jobs) < 2:
        return ((job[0], work(*job)) for job in jobs)
    wanted = max(FEW_BATCHES, sum(len(view.cohort.x) for view in views) // PATIENTS_A_BATCH)
    size = -(-len(jobs) // wanted)
    batches = context.mapper(
        _batch, work, [jobs[first : first + size] for first in range(0, len(jobs), size)]
    )
    return zip(views, (result for batch in batches for result in batch), strict=True)


def _batch(work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    # This may be another process than the run's, which has its own limit.
    with one_thread():
        return [work(*job) for job in jobs]
