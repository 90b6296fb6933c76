"""From the user's files to a cohort. `casemix check` runs these stages and no others."""

from casemix.tasks.intake import biases, cohort, link, read, validate
from casemix.tasks.intake.episodes import deaths

STAGES = (read.STAGE, validate.STAGE, link.STAGE, cohort.STAGE, deaths.STAGE, biases.STAGE)
