"""Commands that list, check, repeat and compare runs."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from casemix.cli.console import DEFAULT_OUT, Dask, Out, RunId, is_asked_for, load_libraries, orchestrated
from casemix.common.errors import InputError, count
from casemix.flows.isolation import checked_dask

if TYPE_CHECKING:
    from casemix.store.runs import RunFolder


def runs(
    out: Out = DEFAULT_OUT,
    run: Annotated[
        str | None, typer.Option("--run", metavar="ID", help="Show what went into this run.")
    ] = None,
) -> None:
    """List the complete runs, oldest first."""
    from casemix.store.building import unfinished
    from casemix.store.runs import find_run, list_runs
    from casemix.tasks.audit.description import describe, one_line

    if run is not None:
        print("\n".join(describe(find_run(out, run))))
        return
    found = list_runs(out)
    for each in found:
        print(one_line(each))
    if not found:
        print(f"There are no runs in {out}.", file=sys.stderr)
    left = unfinished(out)
    if left:
        print(
            f"Not listed: {count(len(left), 'run')} under way or interrupted, in {out / 'runs'}/.building-*. "
            "The same command again resumes an interrupted run.",
            file=sys.stderr,
        )


def verify(
    out: Out = DEFAULT_OUT,
    run: RunId = None,
    expect: Annotated[
        str | None, typer.Option(metavar="DIGEST", help="The run digest, from a record kept elsewhere.")
    ] = None,
) -> None:
    """Check that nothing in a run has changed since it was sealed."""
    from casemix.store.runs import find_run

    expect = expect and expect.strip().lower()
    if expect is not None and not re.fullmatch("[0-9a-f]{64}", expect):
        raise InputError("--expect should be a whole run digest: 64 characters, 0 to 9 and a to f.")
    found = find_run(out, run)
    _require_intact(found, expect)
    tables = count(len(found.manifest["tables"]), "table")
    print(f"Run {found.id} is intact: its manifest, study file, report and {tables}.")
    print(f"Run digest: {found.manifest['digest']}{', as expected' if expect else ''}")
    if not expect:
        print("Only --expect, with a digest kept elsewhere, shows that it has not been sealed anew.")


def _require_intact(run: "RunFolder", expected: str | None = None) -> None:
    from casemix.store import sealing
    from casemix.store.formats import Unreadable

    try:
        problems = sealing.verify(run, expected)
    except Unreadable as error:
        raise InputError(f"Cannot check run {run.id}, which may well be intact. {error}") from None
    if problems:
        print("\n  ".join([f"Run {run.id} fails verification:", *problems]))
        raise typer.Exit(1)


def rerun(out: Out = DEFAULT_OUT, run: RunId = None, dask: Dask = None) -> None:
    """Compute a run again from the inputs that it stores, and compare every table."""
    from casemix.cli.console import StageDisplay
    from casemix.store.runs import find_run
    from casemix.tasks.audit.changes import compare
    from casemix.tasks.execution import repeat

    out = out.absolute()
    original, dask = find_run(out, run), checked_dask(dask)
    _require_intact(original)
    with StageDisplay() as display:
        if is_asked_for(dask):
            with orchestrated(display, dask, load_libraries) as caller:
                from casemix.flows.study import rerun_study

                again = find_run(out, caller.call(rerun_study, original.id, str(out)))
        else:
            again = repeat(original, out, progress=display)
    identical, lines = compare(original, again)
    print("\n".join(lines))
    raise typer.Exit(0 if identical else 1)


def diff(
    earlier: Annotated[
        str | None, typer.Argument(metavar="[EARLIER]", help="A run's id. Default: the run before LATER.")
    ] = None,
    later: Annotated[
        str | None, typer.Argument(metavar="[LATER]", help="A run's id. Default: --run, or the latest.")
    ] = None,
    out: Out = DEFAULT_OUT,
    run: RunId = None,
    provider: Annotated[
        str | None, typer.Option(metavar="ID", help="Write this provider's changes as a page to send to it.")
    ] = None,
    to: Annotated[
        Path | None, typer.Option(metavar="PATH", help="With --provider, the file. Default: under --out.")
    ] = None,
) -> None:
    """Show what changed between two runs: inputs, settings, providers' rows, estimates and verdicts."""
    from casemix.store.runs import find_run, list_runs
    from casemix.tasks.audit.changes import changes, provider_page

    if later is not None and run is not None:
        raise InputError("The later run is given twice. Leave out --run.")
    if to is not None and provider is None:
        raise InputError("--to applies only with --provider. Add it, or remove --to.")
    new = find_run(out, later or run)
    before = [find_run(out, earlier)] if earlier else [each for each in list_runs(out) if each.id < new.id]
    if not before:
        raise InputError(f"There is no run before {new.id} in {out} to compare it with.")
    if before[-1] == new:
        raise InputError(f"Both runs are {new.id}. Name two: casemix diff EARLIER LATER.")
    if provider is None:
        print("\n".join(changes(before[-1], new)))
        return
    from casemix.reports.feedback import file_names
    from casemix.tasks.publishing import Audience, publication

    page, name = provider_page(before[-1], new, provider), file_names([provider], "changes")[provider]
    with publication(out, new.id, Audience()) as source:
        path = source.folder / name if to is None else to / name if to.is_dir() else to
        with source.writing(path) as draft:
            draft.write_text(page, encoding="utf-8", newline="")
    print(path)


COMMANDS = (runs, verify, rerun, diff)
