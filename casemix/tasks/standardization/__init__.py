"""From a cohort to each provider's standardised result."""

from casemix.tasks.standardization import earlier_targets, steps, targets

STAGES = (earlier_targets.STAGE, targets.STAGE, *steps.STAGES)
