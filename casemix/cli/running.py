"""Commands that run studies, now or on a schedule."""

import os
import re
import sys
from pathlib import Path

from casemix.cli.arguments import DEFAULT_OUT, Dask, Out, Periods, StudyFile
from casemix.cli.orchestration import load_libraries, orchestrated
from casemix.errors import InputError
from casemix.flows.cluster import VARIABLE, checked_dask

MOST_PERIODS = 100


def run(study: StudyFile, out: Out = DEFAULT_OUT, period: Periods = None, dask: Dask = None) -> None:
    """Run a study, and write its tables and report."""
    from casemix.cli.console import StageDisplay
    from casemix.study import load_study

    # A mistake in the study file or the options should not wait for Prefect to start.
    load_study(study)
    todo, dask = periods(period), checked_dask(dask)
    paths = str(study.absolute()), str(full_out := out.absolute())
    with StageDisplay() as display, orchestrated(display, dask, load_libraries) as caller:
        from casemix.flows.study import run_study

        for each in todo:
            if len(todo) > 1:
                display.say(f"Period {each}")
            run_id = caller.call(run_study, *paths, each)
            with display.paused():
                summarize(full_out, run_id, out)


def periods(given: str | None) -> list[str | None]:
    """Oldest first, as each year's trend needs the years before it."""
    if given is None:
        return [None]
    years: set[int] = set()
    for piece in given.split(","):
        found = re.fullmatch(r"([1-9][0-9]{3})(?:-([1-9][0-9]{3}))?", piece.strip())
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not 0 < len(span) <= MOST_PERIODS:
            raise InputError(f"--period is {given!r}. Give a year, or several as 2021-2024 or 2021,2024.")
        years.update(span)
    return [str(year) for year in sorted(years)]


def summarize(out: Path, run_id: str, as_given: Path) -> None:
    from casemix.reports.results import Results
    from casemix.reports.summary import console_summary
    from casemix.store.runs import REPORT, find_run

    found = find_run(out, run_id)
    with found.open() as database:
        print(console_summary(Results.of_run(found, database)))
    print(f"Run digest: {found.manifest['digest']}")
    print(f"Report: {as_given / found.folder.relative_to(out) / REPORT}", flush=True)


def serve(study: StudyFile, out: Out = DEFAULT_OUT, dask: Dask = None) -> None:
    """Run a study whenever its [schedule] says, until stopped."""
    from casemix.progress import Progress
    from casemix.study import load_study

    loaded, dask = load_study(study), checked_dask(dask)
    # Each run has a process of its own, which inherits this.
    os.environ[VARIABLE] = dask or ""
    study, out = study.absolute(), out.absolute()
    with orchestrated(Progress(), dask, scheduling=True):
        from casemix.flows import serving

        serving.serve(loaded, study, out, lambda text: print(text, file=sys.stderr))


COMMANDS = (run, serve)
