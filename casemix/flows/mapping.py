"""Batches as mapped Prefect tasks, on this machine's threads or on a Dask cluster."""

import concurrent.futures
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import scipy.linalg  # noqa: F401  (loads the second BLAS, so that a worker can limit its threads)
from prefect import task
from prefect.task_runners import ThreadPoolTaskRunner

from casemix.common.errors import InputError, import_extra, listing
from casemix.flows.privacy import PRIVATE_TASK, Parcel, disclosing, withholding
from casemix.methods.core import Mapper
from casemix.methods.core.parallel import one_thread, thread_count
from casemix.store.digests import code_digest, dependencies
from casemix.system.private import scratch

ARITHMETIC = ("numpy", "scipy", "numba", "pandas", "cvxpy", "clarabel")
WAIT_SECONDS = 60


def _software() -> dict[str, str | None]:
    return {"casemix": code_digest()} | {name: dependencies().get(name) for name in ARITHMETIC}


def _work(common: Parcel, batch: Parcel) -> Parcel:
    function, shared, expected = common.content
    if expected is not None:
        # The manifest names one set of versions, which must be true of every number in the run.
        differing = [name for name, version in _software().items() if expected[name] != version]
        if differing:
            raise InputError(
                f"A Dask worker has another {listing(differing)}. Install the same on all machines."
            )
        # Not restored afterwards, as the worker's other threads may be in the middle of a batch.
        one_thread()
    return Parcel(function(shared, batch.content))


@task(name="batch", **PRIVATE_TASK)
def _batch(common: Parcel, batch: Parcel) -> Parcel:
    return withholding(lambda: _work(common, batch), travels=True)


def _map(
    runner: Any, remote: bool, function: Callable[[Any, Any], Any], shared: Any, batches: Sequence[Any]
) -> list[Any]:
    common = Parcel((function, shared, _software() if remote else None))
    if remote and batches:
        # Sent once, rather than with each batch.
        try:
            common = runner.client.scatter(common, hash=False, direct=False)
        except TimeoutError:
            # The cause stays behind this error, so the stage is tried again and the run can resume.
            raise InputError(
                "The Dask cluster has no worker left. Give the same command again, with or without --dask."
            ) from None
    named = _batch.with_options(name=getattr(function, "__name__", "batch").strip("_"))
    futures = [runner.submit(named, {"common": common, "batch": Parcel(batch)}) for batch in batches]
    try:
        with disclosing():
            return [_result(future).take() for future in futures]
    except BaseException as error:
        for future in futures:
            future.wrapped_future.cancel()
        if remote and type(error).__name__.endswith("CancelledError"):
            raise ConnectionError("The Dask cluster lost a batch's data.") from None
        raise


def _result(future: Any) -> Parcel:
    # On Windows, Ctrl-C does not end a wait that has no time limit.
    while isinstance(future.wrapped_future, concurrent.futures.Future) and not future.wrapped_future.done():
        concurrent.futures.wait([future.wrapped_future], timeout=0.5)
    return future.result()


@contextmanager
def mapping(dask: str | None) -> Iterator[Mapper]:
    """`dask` is a scheduler's address, a number of worker processes to start here, or None for threads."""
    with one_thread(), _threads() if dask is None else _cluster(dask) as runner:
        yield partial(_map, runner, dask is not None)


@contextmanager
def _threads() -> Iterator[Any]:
    runner = ThreadPoolTaskRunner(max_workers=thread_count()).__enter__()
    yield runner
    # Not after an error or Ctrl-C, which should not wait for the batches that are under way.
    runner.__exit__(None, None, None)


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Worker processes that answer only to this one. Any user of the machine can connect to loopback."""
    import dask
    from distributed import LocalCluster

    # Dask's web pages ask for no certificate, and show logs and call stacks.
    no_pages: dict[str, Any] = {f"distributed.{each}.http.routes": [] for each in ("scheduler", "worker")}
    # On a busy machine a worker's answer can take longer than the 30 seconds that Dask allows.
    patience = {"distributed.comm.timeouts.connect": "300s", "distributed.comm.timeouts.tcp": "300s"}
    with (
        dask.config.set(no_pages | patience),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            # A key and a certificate for this cluster alone, which both ends of each connection must hold.
            security=True,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs=logging.CRITICAL,
            # With a limit, workers would spill patients' rows to disk.
            memory_limit=None,
            local_directory=str(scratch.folder()),
            env={"PREFECT_LOGGING_LEVEL": "CRITICAL"},
        ) as cluster,
    ):
        yield cluster


@contextmanager
def _cluster(dask: str) -> Iterator[Any]:
    runner_type = import_extra("prefect_dask", "dask", "A Dask cluster").DaskTaskRunner
    with ExitStack() as stack:
        if dask.isdecimal():
            cluster = stack.enter_context(local_cluster(int(dask)))
            how = {"address": cluster.scheduler_address, "client_kwargs": {"security": cluster.security}}
        else:
            how = {"address": dask}
        runner = stack.enter_context(runner_type(**how))
        try:
            runner.client.wait_for_workers(1, timeout=WAIT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot use the Dask cluster at {dask} ({str(error).splitlines()[0]}). "
                "Start its scheduler and a worker, or leave out --dask and CASEMIX_DASK."
            ) from None
        yield runner
