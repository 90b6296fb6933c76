"""The types that every topic shares: patients grouped by provider, outcomes, targets and fits."""

from casemix.methods.core.cohort import Cohort
from casemix.methods.core.families.family import Family
from casemix.methods.core.fit import Advance, Fit, LinearMap, Weights
from casemix.methods.core.groups import Groups
from casemix.methods.core.links import Link
from casemix.methods.core.outcome import Outcome
from casemix.methods.core.output import Note, Output
from casemix.methods.core.parallel import Mapper
from casemix.methods.core.targets import Target
