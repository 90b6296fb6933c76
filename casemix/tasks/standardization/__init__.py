"""From a cohort to each provider's standardised result."""

from casemix.tasks.standardization import (
    bootstrap,
    earlier_targets,
    estimates,
    inference,
    targets,
    tuning,
    weights,
)

# Quick, and they find every mistake in a target or a feature.
CHECKS = (earlier_targets.STAGE, targets.STAGE)
STAGES = (*CHECKS, tuning.STAGE, weights.STAGE, estimates.STAGE, bootstrap.STAGE, inference.STAGE)
