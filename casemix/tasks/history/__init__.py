"""This run beside those of earlier periods."""

from casemix.tasks.context import Stage

STAGES: tuple[Stage, ...] = ()
CHECKS: tuple[Stage, ...] = ()
