"""Copy the targets of earlier runs into this one, so that it can be repeated when they are gone."""

from pathlib import Path

import pandas as pd

from casemix.errors import InputError, listing, suggest
from casemix.methods.core.targets import SYSTEM
from casemix.store.runs import MANIFEST, Run, find_run
from casemix.store.sealing import verify
from casemix.tasks.context import Context, Stage


def read_earlier(context: Context) -> None:
    for name, target in context.study.targets.items():
        if target.run is not None:
            try:
                means = _means(_find(context, target.run), target.run_target or SYSTEM)
            except InputError as error:
                raise InputError(f"targets.{name}: {error}") from None
            context.database.append("earlier_targets", means, {"target": name})


def _find(context: Context, given: str) -> Run:
    """A run's folder, relative to the study file, or else the start of its id."""
    folder = context.base / Path(given).expanduser()
    if (folder / MANIFEST).is_file():
        return Run(folder)
    if len(Path(given).parts) > 1 or context.out is None:
        raise InputError(
            f"{folder} is not a run's folder. Give the path of one, such as out/runs/RUN_ID, or a run's id "
            "together with the --out that holds it."
        )
    return find_run(context.out, given)


def _means(run: Run, target: str) -> pd.DataFrame:
    if verify(run):
        raise InputError(f"run {run.id} has changed since it was sealed. `casemix verify` says where.")
    with run.open() as database:
        if not database.has("estimates"):
            raise InputError(f"run {run.id} compared no providers, so it has no target. Name another run.")
        stored, known = database.read("targets"), list(database.read("estimates")["target"].unique())
    if target not in known:
        raise InputError(
            f"run {run.id} has no target {target!r}.{suggest(target, known)} It has {listing(known)}."
        )
    means = stored.loc[stored["target"] == target, ["outcome", "column", "mean"]]
    return means.assign(run=pd.Series(run.manifest["run_id"], means.index, "string"))


STAGE = Stage(
    "earlier_targets",
    "Read earlier targets",
    read_earlier,
    applies=lambda study: study.has_providers and any(target.run for target in study.targets.values()),
    reads_files=True,
)
