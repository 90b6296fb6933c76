"""The command that forecasts what a study could show."""

from typing import Annotated

import typer

from casemix.cli.arguments import DEFAULT_OUT, Out, Period, StudyFile


def plan(
    study: StudyFile,
    out: Out = DEFAULT_OUT,
    period: Period = None,
    replicates: Annotated[int, typer.Option(min=1, help="Simulated data sets for the methods' table.")] = 5,
) -> None:
    """Say what this cohort can and cannot show, before any provider's outcomes are compared."""
    from casemix.cli.console import StageDisplay
    from casemix.tasks import planning

    with StageDisplay() as display:
        parts = list(planning.plan(study, out, period, replicates, display))
    print(*parts, sep="\n")


COMMANDS = (plan,)
