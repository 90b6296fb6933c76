"""Whether providers really differ, and what goes with it."""

from casemix.tasks.variation import associations, heterogeneity, weight_comparison

STAGES = (heterogeneity.STAGE, associations.STAGE, weight_comparison.STAGE)
