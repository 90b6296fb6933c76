"""This run beside those of earlier periods."""

from casemix.tasks.context import Stage

STAGES: tuple[Stage, ...] = ()
CHECKS: tuple[Stage, ...] = ()


def is_needed(stage: Stage, period: str | None) -> bool:
    """Only a run of one period has others to stand beside."""
    return period is not None or stage not in STAGES
