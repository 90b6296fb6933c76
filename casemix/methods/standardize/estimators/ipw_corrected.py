"""The bias-corrected estimator: {LW(X_null^c), FE(X)} in the targeted paper's Table A2."""

from casemix.methods.core import Cohort, Fit, Outcome, Target, Weights
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import ipw
from casemix.methods.standardize.estimators.linear import corrected_mean, unweighted_slopes

weigh = ipw.weigh


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    """The fixed-effects prediction at the target, plus the weighted mean of the provider's residuals."""
    return corrected_mean(cohort, target, weights, unweighted_slopes(cohort, outcome), outcome, options)
