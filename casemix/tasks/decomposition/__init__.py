"""Where the variance of an outcome comes from."""

from casemix.tasks.context import Stage

STAGES: tuple[Stage, ...] = ()
