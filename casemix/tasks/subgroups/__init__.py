"""Treatment effects in subgroups."""

from casemix.tasks.context import Stage

STAGES: tuple[Stage, ...] = ()
