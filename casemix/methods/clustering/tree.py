"""A minimum spanning tree (Prim, 1957), cut into clusters (Assunção et al., 2006)."""

import numpy as np

from casemix.methods.clustering.distance import Space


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
