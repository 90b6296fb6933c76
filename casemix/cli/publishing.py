"""Commands that take results out of a run."""

import sys
from typing import Annotated

import typer

from casemix.cli.arguments import DEFAULT_OUT, Out, RunId


def export(
    table: Annotated[
        str, typer.Argument(metavar="TABLE", help="For example estimates, balance or exclusions.")
    ],
    out: Out = DEFAULT_OUT,
    run: RunId = None,
) -> None:
    """Write one of a run's tables as CSV on standard output."""
    from casemix.store.runs import find_run

    with find_run(out, run).open() as database:
        database.require(table)
        database.read(table).to_csv(sys.stdout, index=False, lineterminator="\n")


COMMANDS = (export,)
