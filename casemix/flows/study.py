"""The flows that run a study: a task a stage. Each returns the id of the new run under `out`."""

import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import flow_run

from casemix.errors import InputError
from casemix.files import writing
from casemix.flows.caller import caller
from casemix.flows.mapping import mapping
from casemix.flows.privacy import PRIVATE_FLOW, withholding
from casemix.flows.stages import as_task
from casemix.store.runs import Run, find_run
from casemix.study import load_study
from casemix.tasks.audit.description import markdown_summary
from casemix.tasks.execution import execute, repeat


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


def _execute_due(study: Path, out: Path, period: str | None, **how: Any) -> Run:
    # Not the clock: a run that starts late, even in the next year, is still the run that was scheduled.
    due = period or load_study(study).period_due(flow_run.scheduled_start_time)
    return execute(study, out, due, **how)


def _carry_out(build: Callable[..., Run], out: Path) -> str:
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
