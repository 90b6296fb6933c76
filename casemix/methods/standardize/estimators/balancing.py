"""Choose the columns to balance, solve for weights, and say in words why a provider has none."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from casemix.errors import listing
from casemix.methods.core import Cohort, Target, Weights
from casemix.methods.core.fit import FAILED, INFEASIBLE, closed_form
from casemix.methods.numerics.weights import compiled
from casemix.methods.numerics.weights.solve import IN_REPLICATES, solve
from casemix.methods.standardize.estimation_options import Options

# A covariate defines a target whose mean is this many standard deviations from the cohort's.
DEFINING = 0.25


def weighable(cohort: Cohort, target: Target, options: Options) -> np.ndarray:
    """(providers, columns) the columns not left to the outcome model: X_null^c in the targeted paper.

    The covariates that define the target are balanced in every provider that can, whatever the others lack.
    """
    null = cohort.null_cases(target.means)
    left = null.copy() if options.null_cases == "own" else np.tile(null.any(axis=0), (len(cohort), 1))
    columns, shares = cohort.coded.columns, cohort.coded.in_units(target.means)
    defining = np.abs(target.means) > DEFINING
    if target.exact is not None:
        defining |= target.exact
    for covariate in {column.covariate for column in itertools.compress(columns, defining)}:
        own = np.array([column.covariate == covariate for column in columns])
        # A provider that lacks one of the target's levels can still drop the levels that the target lacks.
        absent = own & (shares < 1e-9) & [column.level is not None for column in columns]
        has_some = cohort.coded.in_units(cohort.case_mix)[:, absent].sum(axis=1) < 1 - 1e-9
        left[:, own] = null[:, own].any(axis=1, keepdims=True) & ~(absent[own] & has_some[:, None])
    return ~left & ~cohort.coded.named(options.leave_to_model, "leave_to_model")


def balance(
    cohort: Cohort, target: Target, options: Options, use: np.ndarray | bool = True, **problem: Any
) -> Weights:
    """`problem` is passed to `solve`."""
    use, tolerance = np.broadcast_to(use, cohort.fixed.shape), problem.get("tolerance", 0.0)
    found = solve(cohort.x, cohort.starts, target.means, use=use, solver=options.solver, **problem)

    def obstacles(j: int) -> str:
        own = cohort.x[cohort.slices[j]]
        # The certificate names the worst obstacle only; columns out of reach on their own are obstacles too.
        alone = np.maximum(own.min(axis=0) - target.means, target.means - own.max(axis=0)) > tolerance
        jointly = np.abs(found.duals[j]) > 1e-6 * np.abs(found.duals[j]).max()
        return (
            f"No weights on its patients come within {tolerance:g} of the target; a tolerance of "
            f"{np.ceil(found.smallest[j] * 1e4) / 1e4:g} would do. "
            f"In the way: {listing(cohort.names_of((alone & use[j]) | jointly), 12)}."
        )

    weights = replace(
        closed_form(found.weights, use), smallest_tolerance=found.smallest, fallback=found.fallback
    )
    failed = "No solver found weights that passed the checks."
    weights = weights.marked(found.status == compiled.UNVERIFIED, FAILED, failed)
    why = "" if options.solver == IN_REPLICATES else obstacles
    return weights.marked(found.status == compiled.INFEASIBLE, INFEASIBLE, why)
