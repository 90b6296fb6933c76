"""Pool small providers with like ones: their distances, a spanning tree, its cuts and the clusters' names."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from casemix.common.errors import InputError, count
from casemix.methods.core import Note
from casemix.methods.core.columns import MAX_LEVELS
from casemix.methods.core.values import factorize, label, numbers


@dataclass(frozen=True)
class Space:
    """No providers × providers matrix is ever made.

    points   (providers, dimensions) Euclidean distance here is the rank-based Mahalanobis distance
    guarded  (providers, penalties) values that should agree to within `widths`; NaN agrees only with NaN
    penalty  added for each that does not: more than any distance
    """

    points: np.ndarray
    guarded: np.ndarray
    widths: np.ndarray
    penalty: float

    def take(self, rows: np.ndarray) -> "Space":
        return Space(self.points[rows], self.guarded[rows], self.widths, self.penalty)

    def breaches(self, some: slice | np.ndarray, others: int | np.ndarray) -> np.ndarray:
        ours, theirs = self.guarded[some], self.guarded[others]
        # Slightly widened, so that 0.4 − 0.1 is within 0.3.
        apart = np.abs(ours - theirs) > self.widths * (1 + 1e-9)
        return (apart | (np.isnan(ours) != np.isnan(theirs))).sum(axis=1)

    def distances(self, some: slice, other: int) -> np.ndarray:
        # Rounded so that distances that are equal in theory tie in practice.
        near = cdist(self.points[other, None], self.points[some])[0].round(8)
        return near + self.penalty * self.breaches(some, other) if len(self.widths) else near


def space_of(
    providers: pd.DataFrame,
    numeric: Sequence[str],
    categorical: Sequence[str],
    near_exact: Sequence[str],
    calipers: Mapping[str, float],
) -> Space:
    points = _whitened(list(_ranks(providers, numeric, categorical)), len(providers))
    guarded = [factorize(providers[name])[0] for name in near_exact]
    guarded += [numbers(providers[name]) for name in calipers]
    widths = np.array([0.0] * len(near_exact) + list(calipers.values()))
    penalty = float(np.ceil(2 * np.linalg.norm(points, axis=1).max()) + 1)
    return Space(points, np.array(guarded, float).reshape(len(widths), len(providers)).T, widths, penalty)


def _ranks(
    providers: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str]
) -> Iterator[np.ndarray]:
    """Centred, with ties averaged. A missing number takes the middle rank, and has an indicator."""
    for name in numeric:
        ranks = pd.Series(numbers(providers[name])).rank()
        yield (ranks - ranks.mean()).fillna(0.0).to_numpy()
        yield _indicator(ranks.isna().to_numpy())
    for name in categorical:
        codes, levels = factorize(providers[name])
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"Characteristic {name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS}. "
                "If it is an identifier, remove it; if it is a place, list it only in near_exact."
            )
        yield from (_indicator(codes == level) for level in np.unique(codes))


def _indicator(members: np.ndarray) -> np.ndarray:
    """The average ranks of zeros and ones are half of the providers apart."""
    return (members - members.mean()) * len(members) / 2


def _whitened(ranks: list[np.ndarray], providers: int) -> np.ndarray:
    varying = [column for column in ranks if np.ptp(column) > 0]
    if not varying:
        return np.zeros((providers, 1))
    centred = np.array(varying).T
    # Every column gets the variance of untied ranks, so a rare level does not count for more.
    untied = providers * (providers + 1) / 12
    variances, axes = np.linalg.eigh(untied * np.atleast_2d(np.corrcoef(centred, rowvar=False)))
    kept = variances > 1e-9 * variances.max()
    # Each distinct row is projected once, so that providers that are alike stay exactly alike.
    distinct, copies = np.unique(centred, axis=0, return_inverse=True)
    return (distinct @ (axes[:, kept] / np.sqrt(variances[kept])))[copies.ravel()]


def spanning_tree(space: Space) -> np.ndarray:
    """Each provider's parent. The first is the root, and its own parent."""
    n = len(space.points)
    # Those not yet in the tree are kept at the front, so that each step works on one slice.
    ids = np.arange(n)[::-1].copy()
    work = space.take(ids)
    nearest, through, parents = np.full(n, np.inf), np.zeros(n, int), np.zeros(n, int)
    for outside in range(n - 1, 0, -1):
        front = slice(outside)
        distances = work.distances(front, outside)
        # A tie goes to the newest member. Providers that are alike then form a chain, which can be cut
        # anywhere, and not a star, which cannot be cut at all.
        closer = distances <= nearest[front]
        np.copyto(nearest[front], distances, where=closer)
        np.copyto(through[front], ids[outside], where=closer)
        chosen = outside - 1 - int(nearest[front][::-1].argmin())
        parents[ids[chosen]] = through[chosen]
        for array in (ids, nearest, through, work.points, work.guarded):
            array[[chosen, outside - 1]] = array[[outside - 1, chosen]]
    return parents


def cut(space: Space, parents: np.ndarray, sizes: np.ndarray, min_patients: int) -> list[np.ndarray]:
    """Remove edges until none can go without leaving a part under `min_patients`.

    Penalised edges go first; then the one that most lowers the squared distances to the parts' centres.
    """
    order, spans = _depth_first(parents)
    breaches = space.breaches(slice(None), parents)
    clusters, waiting = [], [(order, spans)]
    while waiting:
        members, spans = waiting.pop()
        n = len(members)
        # In depth-first order, the branch below each member is the slice that starts with it.
        starts, ends = np.arange(n), np.arange(n) + spans
        patients = np.concatenate([[0], np.cumsum(sizes[members])])
        below = patients[ends] - patients[starts]
        allowed = 1 + np.flatnonzero((np.minimum(below, patients[-1] - below) >= min_patients)[1:])
        if not len(allowed):
            clusters.append(members)
            continue
        allowed = allowed[breaches[members[allowed]] == breaches[members[allowed]].max()]
        points = space.points[members]
        totals = np.cumsum(points - points.mean(axis=0), axis=0)
        pulls = totals[ends[allowed] - 1] - totals[allowed - 1]
        gains = (pulls**2).sum(axis=1) * n / (spans[allowed] * (n - spans[allowed]))
        evenness = np.minimum(below, patients[-1] - below)[allowed]
        top = allowed[np.lexsort([evenness, gains.round(8)])[-1]]
        branch = (starts >= top) & (starts < ends[top])
        shortened = spans - spans[top] * ((starts < top) & (ends > top))
        waiting += [(members[branch], spans[branch]), (members[~branch], shortened[~branch])]
    return clusters


def _depth_first(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The providers in depth-first order, and how many are in the branch that each one heads."""
    children: list[list[int]] = [[] for _ in parents]
    for child in range(1, len(parents)):
        children[parents[child]].append(child)
    order, stack = [], [0]
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]]
    spans = np.ones(len(parents), int)
    for node in order[:0:-1]:
        spans[parents[node]] += spans[node]
    return np.array(order), spans[order]


def find_clusters(
    providers: pd.DataFrame,
    sizes: np.ndarray,
    *,
    numeric: Sequence[str],
    categorical: Sequence[str],
    near_exact: Sequence[str],
    calipers: Mapping[str, float],
    min_patients: int,
    scope: str,
    naming: str = "members",
    taken: Iterable[str] = (),
) -> tuple[pd.Series, list[Note]]:
    """Labels on the index of `providers`. No cluster is given a provider's name, or one that is `taken`."""
    if sizes.sum() < min_patients:
        raise InputError(
            f"All providers together have {sizes.sum():,.0f} patients, and min_patients is {min_patients}. "
            "Lower it."
        )
    ids = np.array([label(each) for each in providers.index], object)
    # Sorted by content, so that row order changes nothing and ids matter only between exact equals.
    keys = [numbers(providers[name]) for name in (*numeric, *calipers)]
    keys += [factorize(providers[name])[0] for name in (*categorical, *near_exact)]
    order = np.lexsort([factorize(pd.Series(ids))[0], sizes, *keys])
    ordered, sizes = providers.iloc[order], sizes[order]
    space = space_of(ordered, numeric, categorical, near_exact, calipers)
    notes = list(_missing(ordered, [*numeric, *categorical, *near_exact, *calipers]))
    pool = np.flatnonzero((sizes < min_patients) | (scope == "all"))
    if len(pool) and sizes[pool].sum() < min_patients:
        pool = np.append(pool, _host(space, pool))
        text = "The small providers are too few to make a cluster, so they join the large one most like them."
        notes.append(Note(text, warning=True))
    clusters = []
    if len(pool):
        part = space.take(pool)
        clusters = [pool[c] for c in cut(part, spanning_tree(part), sizes[pool], min_patients) if len(c) > 1]
    clusters.sort(key=min)
    notes += _mixed(ordered, clusters, near_exact, calipers)
    reserved = {name.casefold() for name in (*ids, *taken)}
    for place, members in enumerate(clusters, 1):
        name = cluster_name(ids[order[members]], place if naming == "order" else None)
        while name.casefold() in reserved:
            name += "*"
        reserved.add(name.casefold())
        ids[order[members]] = name
    return pd.Series(ids, providers.index, dtype="string", name="cluster"), notes


def cluster_name(members: Iterable[str], number: int | None = None) -> str:
    """By default the number is a digest of the members' ids, so it is the same in every outcome and run."""
    ids = sorted(members)
    digest = int.from_bytes(hashlib.sha256(json.dumps(ids).encode()).digest())
    return f"Cluster {number or 10**7 + digest % (9 * 10**7)} ({len(ids)} providers)"


def _host(space: Space, small: np.ndarray) -> int:
    totals = np.sum([space.distances(slice(None), provider) for provider in small], axis=0)
    totals[small] = np.inf
    return int(totals.argmin())


def _missing(providers: pd.DataFrame, columns: Sequence[str]) -> Iterator[Note]:
    for name in dict.fromkeys(columns):
        absent = int(providers[name].isna().sum())
        if absent:
            yield Note(
                f"{name} is missing for {count(absent, 'provider')}; clustering treats those as alike."
            )


def _mixed(
    providers: pd.DataFrame,
    clusters: list[np.ndarray],
    near_exact: Sequence[str],
    calipers: Mapping[str, float],
) -> Iterator[Note]:
    for name in near_exact:
        codes = factorize(providers[name])[0]
        mixed = sum(np.ptp(codes[members]) > 0 for members in clusters)
        if mixed:
            yield Note(f"To reach the minimum size, {count(mixed, 'cluster')} had to mix levels of {name}.")
    for name, width in calipers.items():
        values = numbers(providers[name])
        wide = sum(np.fmax.reduce(values[c]) - np.fmin.reduce(values[c]) > width for c in clusters)
        if wide:
            yield Note(f"In {count(wide, 'cluster')}, {name} spans more than its caliper of {width:g}.")


def pooled_characteristics(
    providers: pd.DataFrame,
    labels: np.ndarray,
    sizes: np.ndarray,
    numeric: Sequence[str],
    categorical: Sequence[str],
) -> pd.DataFrame:
    """A row for each label: size-weighted means (Godoy Garraza et al., Appendix I), and the level with the
    most patients, the first in natural order if tied. Members whose value is missing are passed over.
    """
    cluster, names = factorize(pd.Series(labels))
    pooled = pd.DataFrame(index=pd.Index(names, name="provider"))
    for column in numeric:
        values = numbers(providers[column])
        weights = np.where(np.isnan(values), 0.0, sizes)
        totals = np.bincount(cluster, weights)
        shares = weights / np.where(totals > 0, totals, np.nan)[cluster]
        pooled[column] = np.bincount(cluster, shares * np.nan_to_num(values))
    for column in categorical:
        codes, levels = factorize(providers[column])
        known = codes >= 0
        patients = pd.Series(sizes[known]).groupby([cluster[known], codes[known]]).sum()
        leading = patients.sort_values(ascending=False, kind="stable").groupby(level=0).head(1).index
        chosen = np.full(len(names), None, object)
        for position, code in leading:
            chosen[position] = levels[code]
        pooled[column] = pd.array(chosen, dtype="string")
    return pooled
