"""Cox regression with Breslow's ties: stratified by provider, or with a level for each provider."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from casemix.methods.core import Groups
from casemix.methods.numerics.descent import descend
from casemix.methods.numerics.provider_levels import RIDGE, Absorbed, Within, relative_risks
from casemix.methods.numerics.risk_sets import RiskSets

MOST_CONJUGATE_STEPS = 50
# The longest step in a level. That of a provider whose patients all have the first events is infinite, and
# one full step towards it would take the others' hazards below what a float can hold.
STRIDE = 3.0


@dataclass(frozen=True)
class Cox:
    """hazard = baseline × exp(levels[provider] + x @ slopes).

    levels   (providers,) −inf with no events; all 0 in a stratified model
    unknown  (columns, directions) what no provider with events varies in; the slopes are 0 there
    """

    slopes: np.ndarray
    levels: np.ndarray
    unknown: np.ndarray
    converged: bool


def fit_stratified(x: np.ndarray, sets: RiskSets, groups: Groups, penalty: float = RIDGE) -> Cox:
    """`sets` has a stratum for each group. `penalty` is the prior precision of a standardised slope."""
    within = Within.of(x, groups, sets.events)
    columns = within.columns

    def loss(at: np.ndarray) -> float:
        return sets.loss(score := columns @ at, relative_risks(score)) + penalty * at @ at / 2

    def newton(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        risks = relative_risks(columns @ at)
        gradient = (sets.events - risks * sets.accrued(sets.hazards(risks))) @ columns - penalty * at
        matrix = information(columns, sets, risks) + penalty * np.eye(len(at))
        return np.linalg.solve(matrix, gradient), gradient

    found, converged = descend(loss, newton, np.zeros(columns.shape[1]))
    return Cox(within.back @ found, np.zeros(len(groups)), within.unknown, converged)


def information(x: np.ndarray, sets: RiskSets, risks: np.ndarray, by: np.ndarray | float = 1.0) -> np.ndarray:
    """The covariance of x in each risk set, summed over events, each counted `by` (cells,) times."""
    totals, deaths = sets.totals(risks), sets.deaths * by
    means = sets.at_risk(risks[:, None] * x) / totals[:, None]
    return (x.T * (risks * sets.accrued(deaths / totals))) @ x - (means.T * deaths) @ means


def fit_with_levels(x: np.ndarray, sets: RiskSets, groups: Groups) -> Cox:
    """`sets` has one stratum.

    The levels' information matrix is dense, but multiplying by it is linear in patients. So each Newton
    step is found by conjugate gradients, from the Poisson model that holds the baseline fixed.
    """
    within, active = Within.of(x, groups, sets.events), groups.sums(sets.events) > 0
    columns, rows, providers = within.columns, groups.spread(active), len(groups)

    def scores(at: np.ndarray) -> np.ndarray:
        return groups.spread(at[:providers]) + columns @ at[providers:]

    def gathered(values: np.ndarray) -> np.ndarray:
        return np.concatenate([groups.sums(values), values @ columns])

    def loss(at: np.ndarray) -> float:
        return sets.loss(score := scores(at), relative_risks(score) * rows) + RIDGE * at @ at / 2

    def newton(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        risks = relative_risks(scores(at)) * rows
        totals = sets.totals(risks)
        expected = risks * sets.accrued(sets.deaths / totals)

        def times(vector: np.ndarray) -> np.ndarray:
            moved = scores(vector)
            shared = sets.accrued(sets.deaths * sets.at_risk(risks * moved) / totals**2)
            return gathered(expected * moved - risks * shared) + RIDGE * vector

        gradient = gathered(sets.events - expected) - RIDGE * at
        step = _conjugate(times, Absorbed.of(columns, expected, groups).solve, gradient)
        return step / max(np.abs(step).max() / STRIDE, 1), gradient

    found, converged = descend(loss, newton, np.zeros(providers + columns.shape[1]))
    slopes = within.back @ found[providers:]
    levels = np.where(active, found[:providers] - groups.means(x) @ slopes, -np.inf)
    return Cox(slopes, levels, within.unknown, converged)


def _conjugate(
    times: Callable[[np.ndarray], np.ndarray], roughly: Callable[[np.ndarray], np.ndarray], goal: np.ndarray
) -> np.ndarray:
    """Solve times(x) = goal. A common shift of the levels changes nothing, so the system is singular."""
    found, left = np.zeros(len(goal)), goal
    direction = roughly(left)
    size = first = left @ direction
    for _ in range(MOST_CONJUGATE_STEPS):
        if size <= max(1e-6 * first, 1e-14):
            break
        moved = times(direction)
        if (curvature := direction @ moved) <= 1e-9 * size:
            break
        found, left = found + size / curvature * direction, left - size / curvature * moved
        size, before = left @ (guess := roughly(left)), size
        direction = guess + size / before * direction
    return found


def trend_tests(
    x: np.ndarray, sets: RiskSets, risks: np.ndarray, clock: np.ndarray, terms: list[np.ndarray]
) -> np.ndarray:
    """(terms, 3) chi-square, degrees of freedom and p for slopes that change with `clock`, (cells,).

    This is the score test of Grambsch and Therneau (1994). Each term is a mask of x's columns.
    """
    clock = clock - sets.deaths @ clock / sets.deaths.sum()
    at_event = sets.events * (clock @ sets.leaving)
    score = (at_event - risks * sets.accrued(clock * sets.hazards(risks))) @ x
    plain, crossed, squared = (information(x, sets, risks, clock**power) for power in range(3))
    variance = squared - crossed @ np.linalg.pinv(plain, 1e-9, hermitian=True) @ crossed
    rows = []
    for term in terms:
        values, vectors = np.linalg.eigh(variance[np.ix_(term, term)])
        kept = values > 1e-7 * sets.deaths @ clock**2 + 1e-12
        statistic = ((score[term] @ vectors[:, kept]) ** 2 / values[kept]).sum()
        rows.append((statistic, kept.sum(), chdtrc(kept.sum(), statistic) if kept.any() else np.nan))
    return np.array(rows, float).reshape(-1, 3)
