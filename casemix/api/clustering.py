"""`casemix.cluster_providers`: pool small providers with similar ones."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd
from pydantic import Field, NonNegativeFloat

from casemix.api.arguments import names, require_columns
from casemix.common.errors import InputError
from casemix.common.settings import Settings
from casemix.methods.clustering.clusters import find_clusters
from casemix.methods.core.values import label, numbers


class ClusteringArguments(Settings):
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
    """Pool similar providers until every cluster is large enough (Godoy Garraza et al., 2025, Appendix I).

    providers             a data frame with a row for each provider
    size                  its column of patient counts
    numeric, categorical  the characteristics by which likeness is judged, with the rank-based Mahalanobis
                          distance
    min_patients          the size that every cluster must reach
    near_exact            columns on which members should agree; others are pooled only as a last resort
    calipers              `{column: distance}`, the most by which neighbours should differ, likewise
    scope                 "small" pools only providers under the minimum; "all" lets a large one take in small
                          ones, as in the paper

    Returns text on the index of `providers`: a lone provider's own index label, or a name such as "Cluster
    48203917 (5 providers)", whose number depends only on the members' labels.
    """
    given = ClusteringArguments.of(min_patients=min_patients, scope=scope, calipers=calipers or {})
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
