"""The command that runs simulation designs."""

from typing import Annotated

import typer

from casemix.cli.console import Dask, is_asked_for, orchestrated
from casemix.common.errors import InputError
from casemix.common.limits import MOST_REPLICATES
from casemix.flows.isolation import checked_dask
from casemix.synthetic.designs import DESIGNS, design


def simulate(
    name: Annotated[
        str,
        typer.Argument(metavar="DESIGN", help="; ".join(f"{key}: {text}" for key, text in DESIGNS.items())),
    ],
    replicates: Annotated[
        int | None, typer.Option(min=2, max=MOST_REPLICATES, help="For each cell. Default: the design's own.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Fixes every random draw.")] = 0,
    only: Annotated[
        list[str] | None, typer.Option(metavar="FACTOR=A,B", help="Run only these values. May be repeated.")
    ] = None,
    dask: Dask = None,
) -> None:
    """Run a simulation with known truth, and print its tables."""
    from casemix.cli.console import StageDisplay
    from casemix.synthetic.designs.plan import Plan

    chosen, factors, dask = design(name), _factors(only or []), checked_dask(dask)
    with StageDisplay() as display:
        if is_asked_for(dask):
            with orchestrated(display, dask) as caller:
                from casemix.flows.simulation import run_simulation

                display.start(f"Simulate {name}")
                tables = caller.call(run_simulation, name, replicates, seed, factors).take()
        else:
            display.start(f"Simulate {name}")
            tables = list(chosen.simulate(Plan(replicates, seed, factors, progress=display)))
        display.finish()
    for title, table in tables:
        print(f"{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}\n")


def _factors(given: list[str]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for each in given:
        factor, _, values = each.partition("=")
        if not values:
            raise InputError(f"--only {each!r} should read FACTOR=VALUE, or FACTOR=A,B for several.")
        chosen.setdefault(factor, []).extend(values.split(","))
    return chosen


COMMANDS = (simulate,)
