"""Stable balancing weights of either sign, which extrapolate where non-negative ones cannot reach."""

from dataclasses import replace

import numpy as np

from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import RELAXED, Advance, Weights
from casemix.methods.core.targets import Target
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
    means = cohort.spread(cohort.sums(cohort.x) / cohort.sizes[:, None])
    fixed = cohort.spread(np.isfinite(cohort.fixed))
    x = np.where(fixed, cohort.x, means + STRETCH * (cohort.x - means))
    found = sbw.weigh(replace(cohort, coded=replace(cohort.coded, x=x)), target, options, advance)
    floored = cohort.sums(found.values * cohort.spread(cohort.sizes) < 1e-6) > 0
    text = f"The target is so far off that a weight was held at −{STRETCH - 1:g} times the average."
    equal = cohort.spread(1 / cohort.sizes)
    return replace(
        found,
        values=equal + STRETCH * (found.values - equal),
        status=np.where(floored, RELAXED, found.status),
        reason=np.where(floored, text, found.reason),
    )


fit = weighted_mean
