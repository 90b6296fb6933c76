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
}


def estimator(method: str) -> ModuleType:
    # Imported on use, so that reading a study file does not load the solver.
    return importlib.import_module(f"{__name__}.{method}")
