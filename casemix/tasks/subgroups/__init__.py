"""Treatment effects in subgroups."""

from casemix.tasks.subgroups import effects

STAGES = (effects.STAGE,)
