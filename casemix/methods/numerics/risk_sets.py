"""Sums over the patients at risk at each event time, in time and memory linear in patients."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from casemix.methods.core import Groups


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
