"""Carry a study through its stages, into a run folder or, for a check, into memory."""

import shutil
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits

from casemix.methods.parallel import Mapper, in_process
from casemix.progress import Progress
from casemix.store.database import Database
from casemix.store.runs import DATABASE, STUDY, Run, building, new_run_id
from casemix.study import load_study
from casemix.tasks import intake
from casemix.tasks.context import Context, Stage
from casemix.tasks.stages import stages_for


def execute(
    study_path: Path,
    out: Path,
    period: str | None = None,
    *,
    progress: Progress | None = None,
    mapper: Mapper = in_process,
    call: Callable[[Stage, Context], None] = Stage.run,
) -> Run:
    """`call` runs one stage; the flow passes one that makes it a Prefect task."""
    study, run_id = load_study(study_path), new_run_id()
    # Threaded BLAS rounds differently for each thread count.
    with (
        building(out, run_id) as folder,
        Database.create(folder / DATABASE) as database,
        threadpool_limits(1, "blas"),
    ):
        shutil.copyfile(study_path, folder / STUDY)
        context = Context(
            study, study_path.parent, database, folder, out, run_id, period, progress or Progress(), mapper
        )
        for stage in stages_for(study):
            call(stage, context)
    return Run(out / "runs" / run_id)


def check(study_path: Path, period: str | None = None, progress: Progress | None = None) -> Context:
    """Run the stages up to the cohort, and keep nothing."""
    study = load_study(study_path)
    context = Context(
        study, study_path.parent, Database.create(None), period=period, progress=progress or Progress()
    )
    for stage in intake.STAGES:
        if stage.applies(study):
            stage.run(context)
    return context
