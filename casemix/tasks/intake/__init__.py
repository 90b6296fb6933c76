"""From the user's files to a cohort. `casemix check` runs these stages and no others."""

from casemix.tasks.intake import cohort, read, validate

STAGES = (read.STAGE, validate.STAGE, cohort.STAGE)
