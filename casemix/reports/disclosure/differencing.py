"""The one check on a release as a whole: no sum or difference of its counts may concern only a few people.

Every figure that could give a count is taken to give it exactly, as a sum over some rows of patients. Adding
and subtracting such sums gives each patient a multiplier, and the result concerns those whose multiplier is
not zero. Figures are admitted in order, each unless it would allow a result that concerns fewer people than
the threshold. Nothing here knows whether a figure is of an outcome, a target, a group or a period.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import null_space, orth
from scipy.optimize import linprog

# Less than this is rounding error.
NOTHING = 1e-7
# The site of patients whose provider has no results.
ELSEWHERE = -1
Matrix: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True)
class Figure:
    """What a result could give away: its number of `rows`, and the sum of their `events` unless None."""

    rows: np.ndarray
    events: np.ndarray | None = None


@dataclass(frozen=True)
class Cells:
    """Patients who count alike in every figure. `sums` is (cells, sums), and `people` (cells,)."""

    sums: np.ndarray
    people: np.ndarray

    @classmethod
    def of(cls, figures: Sequence[Figure], person: pd.Series) -> "Cells":
        """Each figure has two columns: for its rows, and for their events."""
        rows = np.unique(np.concatenate([figure.rows for figure in figures]))
        sums, cell = np.zeros((len(rows), 2 * len(figures))), np.zeros(len(rows), int)
        for k, figure in enumerate(figures):
            at = np.searchsorted(rows, figure.rows)
            sums[at, 2 * k] = 1
            sums[at, 2 * k + 1] = 0 if figure.events is None else figure.events
            # These rows leave their cells for new ones, by what they add.
            added = pd.factorize(sums[at, 2 * k + 1])[0]
            cell[at] = cell.max(initial=0) + 1 + pd.factorize(cell[at] * len(at) + added)[0]
        _, first, cell = np.unique(cell, return_index=True, return_inverse=True)
        people = person.to_numpy()[person.index.get_indexer(rows)]
        pairs = np.unique(people * len(first) + cell)
        return cls(sums[first], np.bincount(pairs % max(len(first), 1), minlength=len(first)))


def spanning(sums: np.ndarray, people: np.ndarray) -> np.ndarray:
    """(cells, rank) combinations that span the sums, and are orthonormal over people."""
    if not sums.size:
        return sums[:, :0]
    root = np.sqrt(people)[:, None]
    return orth(sums * root, NOTHING) / root


def singles_out(sums: Matrix, basis: Matrix, people: np.ndarray, threshold: int, of_people: bool) -> bool:
    """Whether some combination of the `sums`, which `basis` spans, concerns under `threshold` people.

    Scale such a combination v so that its largest multiplier, that of cell a, is 1. Then Σ people × |v| is
    under the threshold, and the least that this can be is a linear programme. Two bounds spare most cells it.
    With `of_people` false, one row may add many events, so a small multiplier is no sign of a difference.
    The programme is then also told that v is zero in every cell that is large enough by itself.
    """
    leverage = (basis**2).sum(axis=1)
    # By Cauchy and Schwarz, Σ people × v² is at least 1 / leverage.
    suspects = np.flatnonzero((people < threshold) & (leverage * (threshold - 1) > 1 - NOTHING))
    for a in suspects[np.argsort(-leverage[suspects])]:
        own = basis[[a]].sum(axis=0)
        others = np.abs(np.delete(basis @ own, a)).max(initial=0)
        # Least squares gives a feasible point of the dual programme, and so a lower bound.
        if others > NOTHING and people[a] + (1 - people[a] * leverage[a]) / others > threshold - NOTHING:
            continue
        limits = np.where(of_people | (people < threshold), people, np.inf)
        if people[a] + _most_that_can_join(sums, limits, a, threshold) < threshold - 1e-4:
            return True
    return False


def _most_that_can_join(sums: Matrix, limits: np.ndarray, a: int, enough: int) -> float:
    """The dual programme: how far cell a can grow, with others moving within `limits` and no sum changing."""
    bounds, gain = np.column_stack([-limits, limits]).astype(float), np.zeros(len(limits))
    bounds[a], gain[a] = (0, enough), -1
    solved = linprog(gain, A_eq=sums.T, b_eq=np.zeros(sums.shape[1]), bounds=bounds)
    # What cannot be shown to be safe is treated as giving the cell away.
    return -solved.fun if solved.success else 0.0


def _in_order(number: int, unsafe: Callable[[list[int]], bool]) -> np.ndarray:
    """Which candidates are kept if each is, unless it is unsafe with those kept before it.

    Most are safe, so they are tried together, and then by halves.
    """
    kept: list[int] = []
    waiting = [list(range(number))] if number else []
    while waiting:
        tried = waiting.pop()
        if not unsafe(kept + tried):
            kept += tried
        elif len(tried) > 1:
            waiting += [tried[len(tried) // 2 :], tried[: len(tried) // 2]]
    return np.isin(np.arange(number), kept)


@dataclass
class Released:
    """The figures admitted so far. Providers' own come first, and then the totals, once.

    person  a number for the person behind each row, indexed by row
    site    for each provider, a number that it shares with any that holds its patients for another outcome
    """

    threshold: int
    person: pd.Series
    site: Mapping[str, int]
    _own: dict[int, list[Figure]] = field(default_factory=dict)

    def admit(self, offered: Sequence[tuple[str, Figure]]) -> np.ndarray:
        """A mask of the providers' figures that may be shown."""
        admitted, places = np.zeros(len(offered), bool), dict[int, list[int]]()
        for place, (provider, _) in enumerate(offered):
            places.setdefault(self.site[provider], []).append(place)
        for site, own in places.items():
            admitted[own] = self._admit_at(site, [offered[place][1] for place in own])
        return admitted

    def _admit_at(self, site: int, figures: list[Figure]) -> np.ndarray:
        earlier = self._own.setdefault(site, [])

        def unsafe(chosen: list[int]) -> bool:
            together = earlier + [figures[k] for k in chosen]
            cells = Cells.of(together, self.person)
            basis = spanning(cells.sums, cells.people)
            return singles_out(cells.sums, basis, cells.people, self.threshold, _of_people(together))

        kept = _in_order(len(figures), unsafe)
        earlier += [figure for figure, keep in zip(figures, kept, strict=True) if keep]
        return kept

    def admit_totals(self, totals: Sequence[Mapping[str, Figure]]) -> np.ndarray:
        """A mask of the totals that may be shown. Each is given as its providers' parts."""
        parts: dict[int, list[tuple[int, Figure]]] = {}
        for k, total in enumerate(totals):
            for provider, figure in total.items():
                parts.setdefault(self.site.get(provider, ELSEWHERE), []).append((k, figure))
        sites = [self._site(site, own, len(totals)) for site, own in parts.items()]
        of_people = _of_people([figure for total in totals for figure in total.values()])

        def unsafe(chosen: list[int]) -> bool:
            columns = (2 * np.array(chosen)[:, None] + [0, 1]).ravel()
            places, free = _thin_combinations([site.left[:, columns] for site in sites], self.threshold)
            if not places:
                return False
            thin = [sites[j] for j in places]
            people = np.concatenate([site.people for site in thin])
            added = np.vstack([site.totals[:, columns] @ free for site in thin])
            left = np.vstack([site.left[:, columns] @ free for site in thin])
            sums = _beside([site.own for site in thin], added)
            basis = _beside([site.known for site in thin], spanning(left, people))
            return singles_out(sums, basis, people, self.threshold, of_people)

        return _in_order(len(totals), unsafe)

    def _site(self, site: int, parts: list[tuple[int, Figure]], totals: int) -> "_Site":
        figures = self._own.get(site, [])
        cells = Cells.of(figures + [figure for _, figure in parts], self.person)
        own, added = cells.sums[:, : 2 * len(figures)], np.zeros((len(cells.people), 2 * totals))
        for place, (k, _) in enumerate(parts, len(figures)):
            added[:, 2 * k : 2 * k + 2] += cells.sums[:, 2 * place : 2 * place + 2]
        known = spanning(own, cells.people)
        left = added - known @ ((known.T * cells.people) @ added)
        return _Site(cells.people, own, known, sparse.csr_array(added), left)


@dataclass(frozen=True)
class _Site:
    """Arrays have a row a cell. `known` spans its `own` sums, and `left` is what they leave of `totals`."""

    people: np.ndarray
    own: np.ndarray
    known: np.ndarray
    totals: sparse.csr_array
    left: np.ndarray


def _beside(own: Sequence[np.ndarray], shared: np.ndarray) -> sparse.csr_array:
    """Each site's own columns, and then those that all share."""
    blocks = sparse.block_diag([sparse.csr_array(each) for each in own])
    return sparse.csr_array(sparse.hstack([blocks, sparse.csr_array(shared * (np.abs(shared) > 1e-12))]))


def _of_people(figures: Sequence[Figure]) -> bool:
    return all(figure.events is None or figure.events.max(initial=0) <= 1 for figure in figures)


def _thin_combinations(sites: Sequence[np.ndarray], threshold: int) -> tuple[list[int], np.ndarray]:
    """The sites that a combination of totals could single out, and (totals, k) a basis of such combinations.

    Sites are dealt into `threshold` hands. A hand takes each remaining site that some combination concerns
    which concerns none of the hand so far. So a combination that concerns the last hand concerns every
    hand, and enough people. Only the others are left to examine, and they lie in the earlier hands.
    """
    concerned = [j for j, site in enumerate(sites) if _is_something(site)]
    dealt: set[int] = set()
    free = np.zeros((0, 0))
    for _ in range(threshold if concerned else 0):
        free = np.eye(sites[0].shape[1])
        for j in (j for j in concerned if j not in dealt):
            seen = sites[j] @ free
            if _is_something(seen):
                free = free @ null_space(seen, NOTHING)
                dealt.add(j)
    return [j for j in sorted(dealt) if _is_something(sites[j] @ free)], free


def _is_something(values: np.ndarray) -> bool:
    return bool(np.abs(values).max(initial=0) > NOTHING)
