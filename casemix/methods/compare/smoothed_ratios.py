"""Best estimates of providers' ratios from their totals alone, drawing on any earlier periods."""

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing
from casemix.methods.core.levels import periods_in
from casemix.methods.model.counts import Totals
from casemix.methods.model.prior import JUMPS, Known
from casemix.methods.model.providers import Mixture
from casemix.methods.model.relations import EarlierEvidence, Relations, related_posterior

# That of the log ratios, as for any count.
USUAL_SPREAD = 0.25


def as_series(ratios: pd.DataFrame, groups: pd.DataFrame | None, period: str | None) -> pd.DataFrame:
    """The table of ratios with each row's `time`, and a `group` that leaves the period out.

    `groups` holds the columns that the table's own `group` was named from, with any period last.
    """
    if groups is None or period is None:
        return ratios.assign(time=0.0)
    periods, places = periods_in(groups[period])
    if (places < 0).any():
        raise InputError(f"period: {period!r} is missing in {count(int((places < 0).sum()), 'row')}.")
    endings = {each.label: each.time for each in periods}
    parts = ratios["group"].str.rpartition(", ")
    series = ratios.assign(time=parts[2].map(endings), group=parts[0])
    return series if groups.shape[1] > 1 else series.drop(columns="group")


def smoothed_by_group(series: pd.DataFrame) -> pd.DataFrame:
    """Each `group`, if there are several, is a comparison of its own."""
    keys = [name for name in ("group", "time", "provider") if name in series]
    repeated = series["provider"][series.duplicated(keys)]
    if len(repeated):
        raise InputError(
            f"More than one row is about provider {listing(list(repeated.unique()), 3)}. Name the column of "
            "periods in period, and any other that tells the rows apart in by."
        )
    if "group" not in series:
        return smoothed_ratios(series)
    parts = {name: smoothed_ratios(rows) for name, rows in series.groupby("group", sort=False)}
    return pd.concat(parts, names=["group"]).reset_index(level=0)


def smoothed_ratios(ratios: pd.DataFrame, confidence: float = 0.95) -> pd.DataFrame:
    """One comparison's providers in its latest period. `ratios` has provider, time, observed and expected.

    A count is Poisson with mean expected × ratio, and the log ratios have the prior of the outcome model. A
    provider whose latest count is suppressed gets no estimate, and a suppressed earlier count is passed over.
    """
    periods = {rows["time"].iloc[0]: rows for _, rows in ratios.groupby("time")}
    now = max(periods)
    latest = periods.pop(now)
    own, size = _likelihood(latest), len(latest)
    known = np.isfinite(own.dispersion)
    table = pd.DataFrame(
        {"provider": latest["provider"], "estimate": np.nan, "lower": np.nan, "upper": np.nan}
    )
    if not known.any():
        return table
    earlier = tuple(
        EarlierEvidence(
            _likelihood(rows),
            pd.Index(rows["provider"]).get_indexer(latest["provider"]),
            USUAL_SPREAD,
            now - time,
        )
        for time, rows in periods.items()
    )
    nothing, no_departures = np.zeros(size), np.zeros((JUMPS.max() + 1, size))
    prior = Known(np.zeros((size, 0)), 1.0 * known, nothing, nothing, no_departures, no_departures)
    found, _ = related_posterior(own, prior, USUAL_SPREAD, Relations(earlier=earlier))
    levels = Mixture(found.chance, found.mean, found.variance)
    nodes, masses = levels.quadrature()
    ends = np.exp(levels.quantiles(np.array([1 - confidence, 1 + confidence]) / 2))
    figures = np.column_stack([(masses * np.exp(nodes)).sum(axis=1), ends])
    table.loc[known, ["estimate", "lower", "upper"]] = figures[known]
    return table


def _likelihood(rows: pd.DataFrame) -> Totals:
    observed, expected = (rows[name].to_numpy(float) for name in ("observed", "expected"))
    known, zeros = np.isfinite(observed) & (expected > 0), np.zeros(len(rows))
    dispersion = np.where(known, 1.0, np.inf)
    return Totals(dispersion, zeros, np.where(known, observed, 1), np.where(known, expected, 1), zeros)
