"""Commands for starting a study."""

from pathlib import Path
from typing import Annotated

import typer

from casemix.cli.arguments import DEFAULT_OUT, Out, Period, StudyFile
from casemix.cli.running import run


def demo(
    out: Out = DEFAULT_OUT,
    providers: Annotated[
        int, typer.Option(metavar="N", help="How many practices. Each has about 140 patients.")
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
    from casemix.reports.results import Results
    from casemix.reports.summary import check_summary
    from casemix.tasks import execution

    with StageDisplay() as display:
        context = execution.check(study, period, display, out)
    with context.database as database:
        print(check_summary(Results.of(database, context.study, {})))


COMMANDS = (demo, init, check)
