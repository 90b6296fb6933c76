"""Commands that run studies and list runs."""

import sys
from pathlib import Path

from casemix.cli.arguments import DEFAULT_OUT, Out, Period, StudyFile


def run(study: StudyFile, out: Out = DEFAULT_OUT, period: Period = None) -> None:
    """Run a study, and write its tables and report."""
    from casemix.study import load_study

    # A mistake in the study file should not wait for Prefect to start.
    load_study(study)
    summarize(out, run_flow(study, out, period))


def run_flow(study: Path, out: Path, period: str | None) -> str:
    from casemix.cli.console import StageDisplay
    from casemix.flows.server import prefect_server

    with StageDisplay() as display:
        display.start("Start Prefect")
        with prefect_server(meanwhile=_load_libraries):
            from casemix.flows.study import Withheld, run_study, watcher

            display.finish()
            watcher.set(display)
            try:
                return run_study(str(study), str(out), period)
            except Withheld as stand_in:
                raise stand_in.original from None


def _load_libraries() -> None:
    import casemix.flows.study  # noqa: F401
    from casemix.tasks.intake.expectations import library

    library()


def summarize(out: Path, run_id: str) -> None:
    from casemix.reports.results import Results
    from casemix.reports.summary import console_summary
    from casemix.store.runs import REPORT, find_run

    found = find_run(out, run_id)
    with found.open() as database:
        print(console_summary(Results.of_run(found, database)))
    print(f"Report: {found.folder / REPORT}")


def runs(out: Out = DEFAULT_OUT) -> None:
    """List the complete runs, oldest first."""
    from casemix.errors import InputError
    from casemix.store.runs import list_runs

    found = list_runs(out)
    for each in found:
        try:
            manifest = each.manifest
            period, title = manifest["period"] or "-", manifest["study"]["title"]
            print(f"{each.id}  {manifest['created']}  {period:<4}  {title}")
        except InputError as error:
            print(f"{each.id}  {error}")
    if not found:
        print(f"There are no runs in {out}.", file=sys.stderr)


COMMANDS = (run, runs)
