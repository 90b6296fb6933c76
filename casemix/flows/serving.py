"""Register a study's schedule, and run it when it is due."""

import asyncio
import re
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.server.schemas.schedules import CronSchedule
from prefect.types.entrypoint import EntrypointType

from casemix.common.errors import InputError
from casemix.flows.study import run_scheduled
from casemix.readers.databases import address_of
from casemix.store import digests
from casemix.study import Study
from casemix.study.operations import Schedule


def serve(study: Study, path: Path, out: Path, announce: Callable[[str], None]) -> None:
    """Returns when the process is told to stop. `announce` is told what is being served."""
    due = _next_time(study.schedule, path)
    # Each run inherits this process's variables, so one that is not set would fail every run.
    for role, source in study.sources.items():
        address_of(source, role)
    words = re.sub(r"[^a-z0-9]+", "-", path.stem.lower()).strip("-") or "study"
    # Two studies in files of the same name must not take over each other's deployment.
    name = f"{words}-{digests.of_value(str(path.resolve()))[:6]}"
    # One run at a time, since a year's trend needs the year before. The schedule stays on after this
    # process ends, so that a run which falls due meanwhile is made up.
    runner = Runner(name=name, pause_on_shutdown=False, limit=1)
    runner.add_flow(
        run_scheduled,
        name=name,
        description=study.title,
        schedule=Cron(study.schedule.cron, timezone=study.schedule.timezone),
        parameters={"study": str(path.resolve()), "out": str(out.resolve())},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    period = study.period_due(due)
    announce(
        f"Serving {run_scheduled.name}/{name}. Next run: {due:%Y-%m-%d %H:%M} {study.schedule.timezone}, "
        f"for {f'period {period}' if period else 'all dates'}. Ctrl-C stops."
    )
    asyncio.run(runner.start())


def _next_time(schedule: Schedule, path: Path) -> datetime:
    try:
        times = asyncio.run(CronSchedule(cron=schedule.cron, timezone=schedule.timezone).get_dates(1))
        return times[0].astimezone(ZoneInfo(schedule.timezone))
    except (ValueError, IndexError):
        raise InputError(
            f"{path}: schedule.cron is {schedule.cron!r}, which names no time. "
            'Give minute, hour, day, month and weekday, as in "0 6 1 7 *".'
        ) from None
