"""Whether providers really differ, and what goes with it."""

from casemix.tasks.context import Stage

STAGES: tuple[Stage, ...] = ()
