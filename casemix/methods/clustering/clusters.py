"""Which providers are pooled, and what each pool is called."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat

from casemix.errors import InputError, count
from casemix.methods.clustering.distance import Space, space_of
from casemix.methods.clustering.tree import cut, spanning_tree
from casemix.methods.frames import names, numbers, require_columns
from casemix.methods.notes import Note
from casemix.methods.text import factorize, label
from casemix.settings import Settings


class _Arguments(Settings):
    min_patients: int = Field(ge=0)
    scope: Literal["small", "all"]
    calipers: dict[str, NonNegativeFloat]


def cluster_providers(
    providers: pd.DataFrame,
    *,
    size: str,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    min_patients: int = 40,
    near_exact: Sequence[str] = (),
    calipers: Mapping[str, float] | None = None,
    scope: Literal["small", "all"] = "small",
) -> pd.Series:
    """Pool like providers until every cluster has `min_patients` (Godoy Garraza et al., 2025, Appendix I).

    `providers` has a row for each provider, and `size` names its column of patient counts. Likeness is the
    rank-based Mahalanobis distance on `numeric` and `categorical`. Providers that differ on a `near_exact`
    column, or by more than `calipers[column]`, are pooled only as a last resort. With `scope="small"` only
    providers under the minimum are pooled; `"all"` lets a large one take in small ones, as in the paper.

    Returns text on the index of `providers`: "Cluster 3 (5 providers)", or a lone provider's own index label.
    """
    given = _Arguments.checked({"min_patients": min_patients, "scope": scope, "calipers": calipers or {}})
    numeric, categorical, near_exact = names(numeric), names(categorical), names(near_exact)
    require_columns(providers, {"numeric": numeric, "categorical": categorical})
    for role, columns in {"size": [size], "near_exact": near_exact, "calipers": list(given.calipers)}.items():
        require_columns(providers, {role: columns})
    if not (numeric or categorical or near_exact or calipers):
        raise InputError("Nothing describes the providers. Name columns in numeric or categorical.")
    if len(set(map(label, providers.index))) < len(providers):
        raise InputError("The index repeats a label. Give each provider one row, and a label of its own.")
    sizes = numbers(providers[size])
    if not (sizes >= 0).all():
        raise InputError(
            f"size: column {size!r} must hold each provider's patients, none missing or negative."
        )
    labels, notes = find_clusters(
        providers, sizes, numeric=numeric, categorical=categorical, near_exact=near_exact, **dict(given)
    )
    for note in notes:
        if note.warning:
            warnings.warn(note.text, stacklevel=2)
    return labels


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
    for number, members in enumerate(clusters, 1):
        name = f"Cluster {number} ({len(members)} providers)"
        while name.casefold() in reserved:
            name += "*"
        ids[order[members]] = name
    return pd.Series(ids, providers.index, dtype="string", name="cluster"), notes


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
