"""Follow each provider's results over time, and say which signals are new since the last run."""

from casemix.tasks.monitoring import following, last_run, selection

CHECKS = (selection.STAGE,)
STAGES = (*CHECKS, last_run.STAGE, following.STAGE)
