"""The methods behind `method`. Each is a module with two functions:

weigh(cohort, target, options, advance) -> Weights        never sees an outcome
fit(cohort, target, weights, outcome, options) -> Fit
"""

import importlib
from types import ModuleType

METHODS = {
    "layered": "Stable balancing weights on the columns that every provider has, then weighted regression",
    "sbw": "Stable balancing weights: the most even weights that bring every column within the tolerance",
    "penalized": "Balancing weights that trade imbalance against variance",
    "adaptive": "An outcome model that learns its own shape, with balancing weights on its residuals",
    "sbw_signed": "Stable balancing weights that may be negative, and so may extrapolate",
    "fixed_effects": "One linear regression with a level for each provider",
    "stratified": "A separate linear regression in each provider",
    "pooled": "One linear regression, with each provider's own slopes on the columns that all providers have",
    "ipw": "Inverse-probability weights from a multinomial model of who goes where",
    "ipw_corrected": "Inverse-probability weights, with a fixed-effects correction for what they leave",
    "ipw_regression": "Inverse-probability weights, then weighted regression",
    "indirect": "Observed against expected, each provider on its own patients",
    "logistic_fixed_effects": "One logistic regression with a level for each provider",
    "hierarchical": "A random intercept for each provider, which pulls small ones towards the average",
    "cox": "One proportional-hazards regression with a level for each provider",
    "poisson": "One Poisson regression with a level for each provider, allowing for overdispersion",
    "negative_binomial": "One negative binomial regression with a level for each provider",
}

# Those that need neither times nor counts.
GENERAL = tuple(name for name in METHODS if name not in ("cox", "poisson", "negative_binomial"))
# For a time to an event, these assume proportional hazards.
OF_HAZARDS = ("cox", "indirect", "hierarchical", "logistic_fixed_effects")
# Their weights are those that a regression in each provider implies, which an exposure would upset.
OWN_SLOPES = ("stratified", "pooled")

# Their estimates are already pulled towards the average, so their spread understates that of the providers.
SHRUNKEN = ("hierarchical",)

# The methods that read each setting. All read `confidence`.
_SPLIT = ("layered", "adaptive", "pooled", "ipw", "ipw_corrected", "ipw_regression")
READ_BY = {
    "tolerance": ("layered", "adaptive", "sbw", "sbw_signed"),
    "penalty": ("penalized",),
    "max_weight": ("penalized",),
    "leave_to_model": _SPLIT,
    "null_cases": _SPLIT,
    "propensity": ("ipw", "ipw_corrected", "ipw_regression"),
    "solver": ("layered", "adaptive", "sbw", "sbw_signed", "penalized"),
}


def estimator(method: str) -> ModuleType:
    # Imported on use, so that reading a study file does not load the solver.
    return importlib.import_module(f"{__name__}.{method}")
