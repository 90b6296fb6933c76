"""From a cohort to each provider's standardised result."""

from casemix.tasks.standardization import bootstrap, estimates, inference, weights

STAGES = (weights.STAGE, estimates.STAGE, bootstrap.STAGE, inference.STAGE)
