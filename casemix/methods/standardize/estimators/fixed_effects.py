"""Linear regression with provider indicators: {·, FE(X)} in the targeted paper's Table A2."""

from dataclasses import replace

import numpy as np

from casemix.methods.core import Advance, Cohort, Fit, Outcome, Target, Weights
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import corrected_mean, equal_weights, unweighted_slopes


def weigh(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """The implied weights (Chattopadhyay and Zubizarreta 2023) that fall on a provider's own patients.

    They sum to 1 and barely move its case mix: nearly all the adjustment is borrowed from other providers.
    """
    equal = equal_weights(cohort, target, options, advance)
    gaps = cohort.case_mix - target.means
    tilt = np.einsum("nk,kn->n", cohort.spread(gaps), unweighted_slopes(cohort).solver)
    return replace(equal, values=equal.values - tilt)


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    equal = replace(weights, values=outcome.shares(cohort, cohort.equal_weights))
    return corrected_mean(cohort, target, equal, unweighted_slopes(cohort, outcome), outcome, options)
