"""This run beside those of earlier periods.

These stages come last, so that a new run of an earlier period does not stop the others from being reused.
"""

from casemix.tasks.history import drift, earlier_periods, trend

CHECKS = (earlier_periods.STAGE, drift.STAGE)
STAGES = (*CHECKS, trend.STAGE)
