"""The stages of a run in order, and their execution into a run folder or, for `casemix check`, in memory."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from casemix.common.errors import InputError
from casemix.common.progress import Progress
from casemix.methods.core import Mapper
from casemix.methods.core.parallel import in_process, one_thread, thread_count
from casemix.store import digests
from casemix.store.building import building
from casemix.store.database import Database
from casemix.store.runs import DATABASE, MANIFEST, STUDY, RunFolder, new_run_id
from casemix.study import Study, load_study
from casemix.study.schema import as_it_ran
from casemix.tasks import (
    ascertainment,
    decomposition,
    finishing,
    history,
    intake,
    monitoring,
    standardization,
    subgroups,
    totals,
    variation,
)
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake import read
from casemix.tasks.ledger import Ledger, ReusableRun, ReusableRuns

PATIENT_STAGES = (
    *intake.STAGES,
    ascertainment.STAGE,
    *standardization.STAGES,
    *variation.STAGES,
    *decomposition.STAGES,
    *subgroups.STAGES,
    *history.STAGES,
    *monitoring.STAGES,
    finishing.WRITE_REPORT,
    finishing.SEAL,
)
TOTALS_STAGES = (read.STAGE, totals.STAGE, finishing.WRITE_REPORT, finishing.SEAL)
STAGES = (*PATIENT_STAGES, totals.STAGE)
# What `casemix check` runs.
CHECKED = (*intake.STAGES, ascertainment.STAGE, *monitoring.CHECKS, totals.STAGE)


def stages_for(study: Study, period: str | None = None) -> list[Stage]:
    if study.totals:
        return list(TOTALS_STAGES)
    return [
        stage for stage in PATIENT_STAGES if stage.applies(study) and history.follows(stage, study, period)
    ]


Call = Callable[[Stage, Context], None]


@dataclass(frozen=True)
class _Job:
    study: Study
    study_path: Path
    period: str | None
    original: ReusableRun | None = None


def execute(study_path: Path, out: Path, period: str | None = None, **how: Any) -> RunFolder:
    """`how` gives the `progress` display, the `mapper`, and the `call` that runs one stage."""
    return _build(_Job(load_study(study_path), study_path, period), out, **how)


def repeat(run: RunFolder, out: Path, **how: Any) -> RunFolder:
    """Compute everything again from the inputs and the resolved study that `run` holds."""
    manifest = run.manifest
    original = ReusableRun(run, [stage for stage in manifest["stages"] if stage["reads_files"]])
    if not original.sound:
        raise InputError(f"Run {run.id} is not as it was sealed, so its inputs cannot be trusted.")
    study = Study.checked(as_it_ran(manifest["study"]), f"{run.folder / MANIFEST}: ")
    return _build(_Job(study, run.folder / STUDY, manifest["period"], original), out, **how)


def _build(
    job: _Job,
    out: Path,
    progress: Progress | None = None,
    mapper: Mapper = in_process,
    call: Call = Stage.run,
) -> RunFolder:
    run_id, name = new_run_id(), digests.of_value([str(job.study_path.resolve()), job.period])
    with ExitStack() as stack:
        site = stack.enter_context(building(out, run_id, name))
        sources = ReusableRuns(out, name)
        stack.callback(sources.close)
        database = stack.enter_context(Database.create(site.folder / DATABASE, thread_count()))
        stack.enter_context(one_thread())
        shutil.copyfile(job.study_path, site.folder / STUDY)
        context = Context(job.study, job.study_path.parent, database, site.folder, out, run_id, job.period)
        context.progress, context.mapper = progress or Progress(), mapper
        context.study_file = str(job.study_path.resolve())
        if job.original:
            sources.close(spent=True)
            context.lineage = {"run_id": job.original.id, "digest": job.original.run.manifest["digest"]}
        ledger = Ledger(context, site, job.original or sources, STAGES)
        for stage in stages_for(job.study, job.period):
            call(ledger.tracked(stage), context)
        # Closing would do this too, but keeps quiet if the disk is full.
        database.connection.execute("CHECKPOINT")
    return RunFolder(out / "runs" / run_id)


def check(
    study_path: Path, period: str | None = None, progress: Progress | None = None, out: Path | None = None
) -> Context:
    """Run the stages up to the cohort, and keep nothing. With `out`, look for drift from the runs there."""
    study = load_study(study_path)
    context = Context(study, study_path.parent, Database.create(None, thread_count()), out=out, period=period)
    context.progress, context.study_file = progress or Progress(), str(study_path.resolve())
    for stage in stages_for(study, period):
        if stage in CHECKED or (out and stage in history.CHECKS):
            stage.run(context)
    return context
