"""The bias-corrected estimator: {LW(X_null^c), FE(X)} in the targeted paper's Table A2."""

from casemix.methods.cohort import Cohort
from casemix.methods.estimators import ipw
from casemix.methods.estimators.linear import corrected_mean, unweighted_slopes
from casemix.methods.estimators.results import Fit, Weights
from casemix.methods.options import Options
from casemix.methods.outcomes import Outcome
from casemix.methods.targets import Target

weigh = ipw.weigh


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    """The fixed-effects prediction at the target, plus the weighted mean of the provider's residuals."""
    return corrected_mean(cohort, target, weights, unweighted_slopes(cohort), outcome, options)
