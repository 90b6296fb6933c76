"""Whether providers really differ, and what goes with it."""

from casemix.tasks.variation import drivers, heterogeneity, weighting

STAGES = (heterogeneity.STAGE, drivers.STAGE, weighting.STAGE)
