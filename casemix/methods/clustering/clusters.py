"""Which providers are pooled, and what each pool is called."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from casemix.errors import InputError, count
from casemix.methods.clustering.distance import Space, space_of
from casemix.methods.clustering.tree import cut, spanning_tree
from casemix.methods.core import Note
from casemix.methods.core.values import factorize, label, numbers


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
        if absent := int(providers[name].isna().sum()):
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
        if mixed := sum(np.ptp(codes[members]) > 0 for members in clusters):
            yield Note(f"To reach the minimum size, {count(mixed, 'cluster')} had to mix levels of {name}.")
    for name, width in calipers.items():
        values = numbers(providers[name])
        if wide := sum(np.fmax.reduce(values[c]) - np.fmin.reduce(values[c]) > width for c in clusters):
            yield Note(f"In {count(wide, 'cluster')}, {name} spans more than its caliper of {width:g}.")
