"""Cox regression with Breslow's ties, on sums over the patients at risk at each event time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from casemix.methods.core import Groups
from casemix.methods.numerics.design import RIDGE, Absorbed, Within, descend, relative_risks


@dataclass(frozen=True)
class Exits:
    """When patients leave the risk set. A patient may leave in parts, whose shares sum to 1."""

    patient: np.ndarray
    time: np.ndarray
    share: np.ndarray

    @classmethod
    def at(cls, time: np.ndarray) -> Self:
        return cls(np.arange(len(time)), time, np.ones(len(time)))


@dataclass(frozen=True)
class RiskSets:
    """A cell is an event time within a stratum. Each stratum also opens with a cell that has no event.

    strata   the cells of each stratum
    times    (cells,) −inf for the opening cells
    deaths   (cells,) the number of events
    leaving  (cells, patients) sparse: the last cell at which each patient is at risk
    events   (patients,) 1 or 0
    """

    strata: Groups
    times: np.ndarray
    deaths: np.ndarray
    leaving: csr_array
    events: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, events: np.ndarray, exits: Exits, groups: Groups | None = None) -> Self:
        """With `groups`, each is a stratum with a baseline hazard of its own."""
        groups = groups or Groups.of_sizes(np.array([len(time)]))
        struck = events > 0
        times = np.append(-np.inf, np.unique(time[struck]))
        first = groups.labels * len(times)
        keys = first[struck] + np.searchsorted(times, time[struck])
        cells, deaths = np.unique(np.append(keys, first[groups.starts[:-1]]), return_counts=True)
        stratum, place = np.divmod(cells, len(times))
        last = first[exits.patient] + np.searchsorted(times, exits.time, "right") - 1
        at = np.searchsorted(cells, last, "right") - 1
        leaving = csr_array((exits.share, (at, exits.patient)), shape=(len(cells), len(time)))
        return cls(Groups.of_sizes(np.bincount(stratum)), times[place], deaths * (place > 0), leaving, events)

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """From (patients, ...) to (cells, ...): the sum over those at risk."""
        sums = self.leaving @ values
        # A stratum at a time, since differences of one running total would lose the small sums.
        for cells in self.strata.slices:
            sums[cells] = sums[cells][::-1].cumsum(axis=0)[::-1]
        return sums

    def running(self, steps: np.ndarray) -> np.ndarray:
        """(cells,) each stratum's running total."""
        return np.concatenate([steps[cells].cumsum() for cells in self.strata.slices])

    def accrued(self, steps: np.ndarray) -> np.ndarray:
        """From (cells,) to (patients,): the total over the times at which each was at risk."""
        return self.running(steps) @ self.leaving

    def totals(self, risks: np.ndarray) -> np.ndarray:
        """(cells,) the sum of relative risks, or 1 where there is no event to divide by it."""
        return np.where(self.deaths > 0, np.maximum(self.at_risk(risks), 1e-150), 1.0)

    def hazards(self, risks: np.ndarray) -> np.ndarray:
        """(cells,) Breslow's baseline hazard."""
        return self.deaths / self.totals(risks)

    def loss(self, score: np.ndarray, risks: np.ndarray) -> float:
        """The negative log partial likelihood, with Breslow's ties."""
        return float(self.deaths @ np.log(self.totals(risks)) - self.events @ score)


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
        score = columns @ at
        return sets.loss(score, relative_risks(score)) + penalty * at @ at / 2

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
        score = scores(at)
        return sets.loss(score, relative_risks(score) * rows) + RIDGE * at @ at / 2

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
        curvature = direction @ moved
        if curvature <= 1e-9 * size:
            break
        found, left = found + size / curvature * direction, left - size / curvature * moved
        guess = roughly(left)
        size, before = left @ guess, size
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
