"""A cluster's characteristics, from its members'."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from casemix.methods.core.values import factorize, numbers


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
