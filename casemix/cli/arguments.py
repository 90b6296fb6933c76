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
Periods = Annotated[
    str | None,
    typer.Option(
        "--period", metavar="YEARS", help="The year to analyse, or several: 2021-2024 or 2021,2024."
    ),
]
Dask = Annotated[
    str | None,
    typer.Option(
        "--dask",
        metavar="CLUSTER",
        envvar="CASEMIX_DASK",
        help="Send batches to this Dask scheduler, or to this many worker processes on this machine.",
    ),
]
