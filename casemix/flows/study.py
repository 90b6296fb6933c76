"""The flows that run a study, with a task for each stage. Each returns the id of its run."""

import traceback
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import flow_run

from casemix.common.errors import InputError
from casemix.flows.caller import caller
from casemix.flows.mapping import mapping
from casemix.flows.privacy import PRIVATE_FLOW, PRIVATE_TASK, disclosing, withholding
from casemix.store.runs import RunFolder, find_run
from casemix.study import load_study
from casemix.system.files import writing
from casemix.tasks.audit.description import markdown_summary
from casemix.tasks.context import Context, Stage
from casemix.tasks.execution import execute, repeat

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
    """A stage is tried again only after a fault of the network, a file server or a database."""
    retries = {"retries": len(RETRY_DELAYS), "retry_delay_seconds": RETRY_DELAYS}
    token = _pending.set(lambda: stage.run(context))
    try:
        with disclosing():
            _stage.with_options(name=stage.name, description=stage.title, **retries)()
    finally:
        _pending.reset(token)


@flow(name="casemix", **PRIVATE_FLOW)
def run_study(study: str, out: str, period: str | None = None) -> str:
    """Run a study file."""
    return _carry_out(partial(execute, Path(study), Path(out), period), Path(out))


@flow(name="casemix-scheduled", **PRIVATE_FLOW)
def run_scheduled(study: str, out: str, period: str | None = None) -> str:
    """Run a study file for one period: by default the one that was due at the scheduled time."""
    return _carry_out(partial(_execute_due, Path(study), Path(out), period), Path(out))


@flow(name="casemix-rerun", **PRIVATE_FLOW)
def rerun_study(run: str, out: str) -> str:
    """Repeat a run from the inputs that it stores."""
    return _carry_out(lambda **how: repeat(find_run(Path(out), run), Path(out), **how), Path(out))


def _execute_due(study: Path, out: Path, period: str | None, **how: Any) -> RunFolder:
    # Not the clock: a run that starts late, even in the next year, is still the run that was scheduled.
    due = period or load_study(study).period_due(flow_run.scheduled_start_time)
    return execute(study, out, due, **how)


def _carry_out(build: Callable[..., RunFolder], out: Path) -> str:
    def work() -> str:
        with mapping(caller().dask) as mapper:
            run = build(progress=caller().progress, mapper=mapper, call=as_task)
        create_markdown_artifact(markdown_summary(run), key="casemix-run", description=f"Run {run.id}")
        return run.id

    return withholding(work, partial(_leave_message, out))


def _leave_message(out: Path, error: Exception) -> str:
    """Nobody watches a worker's console, and its output may be collected with other logs."""
    if caller().attended:
        return ""
    path = out / "failures" / f"{flow_run.id}.txt"
    text = f"{error}\n" if isinstance(error, InputError) else "".join(traceback.format_exception(error))
    try:
        with writing(path, private=True) as draft:
            draft.write_text(text, encoding="utf-8")
    except InputError as problem:
        return f" {problem}"
    return f" It is in {path}."
