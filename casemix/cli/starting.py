"""Commands for starting a study."""

from pathlib import Path
from typing import Annotated

import typer

from casemix.cli.arguments import DEFAULT_OUT, Out, Period, StudyFile
from casemix.cli.running import run


def demo(out: Out = DEFAULT_OUT) -> None:
    """Write a synthetic study, and run it."""
    from casemix.synthetic.demo import write_demo

    run(write_demo(out), out)


def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A file with a row for each patient.")],
    provider: Annotated[str, typer.Option(metavar="COL", help="The column that names the provider.")],
    outcome: Annotated[str, typer.Option(metavar="COL", help="The column that holds the outcome.")],
) -> None:
    """Print a commented study file for this data."""
    from casemix.tasks.intake.draft import draft_study

    print(draft_study(data, provider, outcome), end="")


def check(study: StudyFile, period: Period = None) -> None:
    """Validate a study and its data, without estimating."""
    from casemix.cli.console import StageDisplay
    from casemix.reports.results import Results
    from casemix.reports.summary import check_summary
    from casemix.tasks import execution

    with StageDisplay() as display:
        context = execution.check(study, period, display)
    with context.database as database:
        print(check_summary(Results.of(database, context.study, {})))


COMMANDS = (demo, init, check)
