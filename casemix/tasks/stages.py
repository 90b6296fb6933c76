"""The stages of a run, in order."""

from casemix.study import Study
from casemix.tasks import decomposition, history, intake, report, seal, standardization, subgroups, variation
from casemix.tasks.context import Stage

STAGES = (
    *intake.STAGES,
    *standardization.STAGES,
    *variation.STAGES,
    *decomposition.STAGES,
    *subgroups.STAGES,
    *history.STAGES,
    report.STAGE,
    seal.STAGE,
)


def stages_for(study: Study, period: str | None = None) -> list[Stage]:
    # Only a run of one period has others to stand beside.
    return [stage for stage in STAGES if stage.applies(study) and (period or stage not in history.STAGES)]
