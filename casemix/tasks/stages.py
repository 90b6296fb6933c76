"""The stages of a run, in order."""

from casemix.study import Study
from casemix.tasks import (
    decomposition,
    history,
    intake,
    monitoring,
    report,
    risk_model,
    seal,
    standardization,
    subgroups,
    survival,
    totals,
    variation,
)
from casemix.tasks.context import Stage
from casemix.tasks.intake import read

PATIENT_STAGES = (
    *intake.STAGES,
    *standardization.STAGES,
    *survival.STAGES,
    *risk_model.STAGES,
    *variation.STAGES,
    *decomposition.STAGES,
    *subgroups.STAGES,
    *history.STAGES,
    *monitoring.STAGES,
    report.STAGE,
    seal.STAGE,
)
TOTALS_STAGES = (read.STAGE, totals.STAGE, report.STAGE, seal.STAGE)
STAGES = (*PATIENT_STAGES, totals.STAGE)
# What `casemix check` runs.
CHECKED = (*intake.STAGES, *monitoring.CHECKS, totals.STAGE)


def stages_for(study: Study, period: str | None = None) -> list[Stage]:
    if study.totals:
        return list(TOTALS_STAGES)
    # Only a run of one period has others to stand beside.
    return [
        stage for stage in PATIENT_STAGES if stage.applies(study) and (period or stage not in history.STAGES)
    ]
