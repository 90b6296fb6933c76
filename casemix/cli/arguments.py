"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_OUT = Path("casemix-out")

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder that holds runs.")]
RunId = Annotated[
    str | None, typer.Option("--run", metavar="ID", help="A run's id, or its start. Default: the latest.")
]
Period = Annotated[str | None, typer.Option("--period", metavar="YEAR", help="The year to analyse.")]
