"""Balancing weights: the columns to balance, the four ways to ask for them, and what became of them."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from casemix.common.errors import listing
from casemix.methods.core import Advance, Cohort, Target, Weights
from casemix.methods.core.fit import FAILED, INFEASIBLE, RELAXED, SOLVED, closed_form
from casemix.methods.numerics.weights import newton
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
    weights = weights.marked(found.status == newton.UNVERIFIED, FAILED, failed)
    why = "" if options.solver == IN_REPLICATES else obstacles
    return weights.marked(found.status == newton.INFEASIBLE, INFEASIBLE, why)


def stable_weights(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """Stable balancing weights (Zubizarreta 2015): SBW(ℝ₀⁺, X) in the targeted paper's Table A2."""
    return balance(cohort, target, options, tolerance=options.tolerance, advance=advance)


RELAXED_PENALTY = 0.003


def layered_weights(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """Weight what can be weighted and model the rest: {SBW(ℝ₀⁺, X_null^c), WR(X)} in the targeted paper."""
    use = weighable(cohort, target, options)
    weights = balance(cohort, target, options, use, tolerance=options.tolerance, advance=advance)
    stuck = np.flatnonzero(weights.status == INFEASIBLE)
    second = balance(cohort, target, options, use, penalty=RELAXED_PENALTY, providers=stuck)
    relaxed = second.status == SOLVED
    return replace(
        weights,
        values=np.where(cohort.spread(relaxed), second.values, weights.values),
        status=np.where(relaxed, RELAXED, weights.status),
        fallback=weights.fallback | second.fallback,
    )


# Any further, and rounding spoils the certificates of infeasibility.
STRETCH = 100.0


def signed_weights(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """Stable balancing weights of either sign, which extrapolate where non-negative ones cannot reach.

    Solve for non-negative weights on patients stretched about their provider's mean, and stretch back.

    That is the same problem with the floor on a weight moved from 0 to (1 − STRETCH)/n, so the solver's
    checks and certificates still hold.
    """
    means = cohort.spread(cohort.case_mix)
    fixed = cohort.spread(np.isfinite(cohort.fixed))
    x = np.where(fixed, cohort.x, means + STRETCH * (cohort.x - means))
    found = stable_weights(replace(cohort, coded=replace(cohort.coded, x=x)), target, options, advance)
    floored = cohort.sums(found.values * cohort.spread(cohort.sizes) < 1e-6) > 0
    text = f"The target is so far off that a weight was held at −{STRETCH - 1:g} times the average."
    equal = cohort.equal_weights
    return replace(found, values=equal + STRETCH * (found.values - equal)).marked(floored, RELAXED, text)


def penalized_weights(cohort: Cohort, target: Target, options: Options, advance: Advance) -> Weights:
    """Approximate balancing weights: equation (3) of the Kenya paper, after Keele et al."""
    cap = options.max_weight
    weights = balance(cohort, target, options, penalty=options.penalty, max_weight=cap, advance=advance)
    if cap is None:
        return weights
    text = f"Too few patients for weights under {cap:g}; all have equal weight."
    return weights.marked(cohort.sizes * cap < 1 - 1e-12, RELAXED, text)
