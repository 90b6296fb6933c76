"""One patient from several rows: a row for each form, or a file for each year."""

from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.methods.core.values import tokens
from casemix.study.sources import Patients
from casemix.tasks.intake.columns import Column, Input


def merged(given: Input, settings: Patients) -> Input:
    """Each column takes the value of whichever of a patient's rows has one. Validation reports conflicts."""
    if settings.id not in given.columns:
        return given
    owners, ids = pd.factorize(given.columns[settings.id].text)
    # A row with no id stays by itself, for validation to name.
    owners[owners < 0] = len(ids) + np.arange((owners < 0).sum())
    if owners.max() + 1 == len(owners):
        return given
    columns = {name: _merge(column, owners, settings.taken(name)) for name, column in given.columns.items()}
    return replace(given, columns=columns, owners=owners)


def _merge(column: Column, owners: np.ndarray, take: str | None) -> Column:
    values = tokens(column.text) if "outcome" in column.kinds else column.typed
    ranks = pd.factorize(values, sort=take in ("min", "max"))[0]
    places = np.arange(len(owners))
    preference = {"last": -places, "min": ranks, "max": -ranks}.get(take or "first", places)
    whole = np.ones(len(owners), bool) if column.stated is None else column.stated.isna().to_numpy()
    # What cannot be read comes first so that it is reported, and a coded unknown comes before a blank.
    standing = np.select([column.unread, (ranks >= 0) & whole, ranks >= 0, column.unknown], [0, 1, 2, 3], 4)
    order = np.lexsort([preference, standing, owners])
    chosen = order[np.flatnonzero(np.diff(owners[order], prepend=-1))]
    result = column.take(chosen)
    if take is not None:
        return result
    differs = (ranks >= 0) & (ranks != ranks[chosen][owners])
    if column.stated is not None:
        # A date that gives only its month agrees with any day of that month.
        vague = np.flatnonzero(differs & ~whole)
        days = result.text.take(owners[vague])
        differs[vague] = [not d.startswith(s) for d, s in zip(days, column.stated.take(vague), strict=True)]
    return replace(result, conflicts=np.unique(owners[differs]))
