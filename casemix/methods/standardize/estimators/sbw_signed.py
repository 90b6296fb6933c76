"""Stable balancing weights of either sign, which extrapolate where non-negative ones cannot reach."""

from dataclasses import replace

import numpy as np

from casemix.methods.core import Advance, Cohort, Target, Weights
from casemix.methods.core.fit import RELAXED
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import sbw
from casemix.methods.standardize.estimators.linear import weighted_mean

# Any further, and rounding spoils the certificates of infeasibility.
STRETCH = 100.0


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """Solve for non-negative weights on patients stretched about their provider's mean, and stretch back.

    That is the same problem with the floor on a weight moved from 0 to (1 − STRETCH)/n, so the solver's
    checks and certificates still hold.
    """
    means = cohort.spread(cohort.case_mix)
    fixed = cohort.spread(np.isfinite(cohort.fixed))
    x = np.where(fixed, cohort.x, means + STRETCH * (cohort.x - means))
    found = sbw.weigh(replace(cohort, coded=replace(cohort.coded, x=x)), target, options, advance)
    floored = cohort.sums(found.values * cohort.spread(cohort.sizes) < 1e-6) > 0
    text = f"The target is so far off that a weight was held at −{STRETCH - 1:g} times the average."
    equal = cohort.equal_weights
    return replace(found, values=equal + STRETCH * (found.values - equal)).marked(floored, RELAXED, text)


fit = weighted_mean
