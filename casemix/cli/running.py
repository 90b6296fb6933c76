"""Commands that start, check, plan and run studies, now or on a schedule."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from casemix.cli.console import (
    DEFAULT_OUT,
    Dask,
    Out,
    Period,
    Periods,
    StudyFile,
    load_libraries,
    orchestrated,
)
from casemix.cli.surroundings import quiet_after_ctrl_c
from casemix.common.errors import InputError
from casemix.common.limits import MOST_PROVIDERS_IN_DEMO, MOST_REFITS
from casemix.flows.isolation import VARIABLE, checked_dask

if TYPE_CHECKING:
    from casemix.study.periods import Periods as Calendar

MOST_PERIODS = 100


def run(study: StudyFile, out: Out = DEFAULT_OUT, period: Periods = None, dask: Dask = None) -> None:
    """Run a study, and write its tables and report."""
    from casemix.cli.console import StageDisplay
    from casemix.study import load_study

    # A mistake in the study file or the options should not wait for Prefect to start.
    calendar = load_study(study).calendar
    todo, dask = periods(period, calendar), checked_dask(dask)
    full_out = out.absolute()
    paths = str(study.absolute()), str(full_out)
    with StageDisplay() as display, orchestrated(display, dask, load_libraries) as caller:
        from casemix.flows.study import run_study

        for each in todo:
            if len(todo) > 1:
                display.say(f"Period {each}")
            run_id = caller.call(run_study, *paths, each)
            with display.paused():
                summarize(full_out, run_id, out)


def periods(given: str | None, calendar: "Calendar") -> list[str | None]:
    """Oldest first, as each period's trend needs those before it."""
    if given is None:
        return [None]
    numbers: set[int] = set()
    for piece in given.split(","):
        ends = re.split(r"-(?=\d{4})|\.\.", piece.strip(), maxsplit=1)
        try:
            span = range(calendar.number(ends[0]), calendar.number(ends[-1]) + 1)
        except InputError:
            span = range(0)
        if not 0 < len(span) <= MOST_PERIODS:
            first, last = (calendar.name(year * calendar.in_a_year) for year in (2021, 2024))
            raise InputError(
                f"--period is {given!r}. Give a {calendar.length}, or several as "
                f"{first}-{last} or {first},{last}."
            )
        numbers.update(span)
    return [calendar.name(number) for number in sorted(numbers)]


def summarize(out: Path, run_id: str, as_given: Path) -> None:
    from casemix.reports.console import console_summary
    from casemix.reports.results import Results
    from casemix.store.runs import REPORT, find_run

    found = find_run(out, run_id)
    with found.open() as database:
        print(console_summary(Results.of_run(found, database)))
    print(f"Run digest: {found.manifest['digest']}")
    print(f"Report: {as_given / found.folder.relative_to(out) / REPORT}", flush=True)


def serve(study: StudyFile, out: Out = DEFAULT_OUT, dask: Dask = None) -> None:
    """Run a study whenever its [schedule] says, until stopped."""
    from casemix.common.progress import Progress
    from casemix.study import load_study

    loaded, dask = load_study(study), checked_dask(dask)
    # Each run has a process of its own, which inherits this.
    os.environ[VARIABLE] = dask or ""
    study, out = study.absolute(), out.absolute()
    with quiet_after_ctrl_c(), orchestrated(Progress(), dask, scheduling=True):
        from casemix.flows import serving

        serving.serve(loaded, study, out, lambda text: print(text, file=sys.stderr))


def demo(
    out: Out = DEFAULT_OUT,
    providers: Annotated[
        int,
        typer.Option(
            metavar="N", max=MOST_PROVIDERS_IN_DEMO, help="How many practices. Each has about 140 patients."
        ),
    ] = 120,
) -> None:
    """Write a synthetic study, and run it."""
    from casemix.synthetic.demo import write_demo

    run(write_demo(out, providers), out)


def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A file of patients, or a claims extract.")],
    provider: Annotated[
        str | None, typer.Option(metavar="COL", help="The column that names the provider.")
    ] = None,
    outcome: Annotated[
        str | None, typer.Option(metavar="COL", help="The column that holds the outcome. Stays need none.")
    ] = None,
    member: Annotated[str | None, typer.Option(metavar="NAME", help="Which file of a zip archive.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.")] = None,
    table: Annotated[str | None, typer.Option(metavar="NAME", help="Which table of a DuckDB file.")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="If the text is not UTF-8.")] = None,
    separator: Annotated[str | None, typer.Option(metavar="CHAR", help="If not , ; | or a tab.")] = None,
) -> None:
    """Print a commented study file for this data."""
    from casemix.tasks.intake.drafting import draft_study

    layout = {"member": member, "sheet": sheet, "table": table, "encoding": encoding, "separator": separator}
    given = {key: value for key, value in layout.items() if value is not None}
    print(draft_study(data, provider, outcome, given), end="")


def check(study: StudyFile, out: Out = DEFAULT_OUT, period: Period = None) -> None:
    """Validate a study and its data, without estimating. With --period, look for drift from the runs."""
    from casemix.cli.console import StageDisplay
    from casemix.reports.console import check_summary
    from casemix.reports.results import Results
    from casemix.tasks import execution

    with StageDisplay() as display:
        context = execution.check(study, period, display, out)
    with context.database as database:
        print(check_summary(Results.of(database, context.study, {})))


def plan(
    study: StudyFile,
    out: Out = DEFAULT_OUT,
    period: Period = None,
    replicates: Annotated[
        int, typer.Option(min=1, max=MOST_REFITS, help="Simulated data sets for the methods' table.")
    ] = 5,
) -> None:
    """Say what this cohort can and cannot show, before any provider's outcomes are compared."""
    from casemix.cli.console import StageDisplay
    from casemix.tasks import planning

    with StageDisplay() as display:
        parts = list(planning.plan(study, out, period, replicates, display))
    print(*parts, sep="\n")


COMMANDS = (demo, init, check, plan, run, serve)
