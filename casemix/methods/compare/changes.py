"""From each provider's results by period: whose are moving, and who has come, gone or jumped in size."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from casemix.common.errors import count, listing
from casemix.methods.compare.provider_tests import false_discovery_rates
from casemix.methods.compare.tables import FLAGS
from casemix.methods.core import Note

# A provider's size has jumped if it changed this many times over, and by this many standard errors.
JUMP, CLEAR = 1.5, 4.0
# Fewer patients than this may come and go by chance.
FEWEST = 10


def changes_table(history: pd.DataFrame, better: str | None, confidence: float, rate: float) -> pd.DataFrame:
    """Each of today's providers' trend against the national one, in the result's units for each period.

    A period's deviate z, with information I, estimates the provider's gap from that period's average as
    z / √I, with variance 1 / I. The slope is that of weighted least squares on time. Periods never overlap,
    so their errors are independent. Nothing is shrunk.
    """
    latest = history[history["time"] == history["time"].max()]
    known = history.dropna(subset=["deviate", "information"])
    provider, period, weight = known["provider"], known["time"], known["information"]

    def centred(values: pd.Series, by: pd.Series) -> pd.Series:
        return values - (values * weight).groupby(by).transform("sum") / weight.groupby(by).transform("sum")

    gap = known["deviate"] / np.sqrt(weight)
    # When providers come and go, the average moves although nobody has changed.
    for _ in range(10):
        gap = centred(centred(gap, provider), period)
    time = centred(period, provider)
    information = (weight * time**2).groupby(provider).sum()
    information = information.where(information > 1e-9)
    scale = latest["scale"].iloc[0]
    slope = scale * (weight * time * gap).groupby(provider).sum() / information
    # A large provider is much of the trend that it is set against.
    se = scale * np.sqrt((1 - information / information.sum()) / information)

    slope, se = (latest["provider"].map(each).to_numpy(float) for each in (slope, se.where(se > 0)))
    slope = np.where(np.isnan(se), np.nan, slope)
    p_values, margin = 2 * ndtr(-np.abs(slope / se)), ndtri((1 + confidence) / 2) * se
    flagged = false_discovery_rates(p_values) <= rate
    table = {
        "provider": latest["provider"].array,
        "periods": latest["provider"].map(provider.value_counts()).fillna(0).to_numpy(int),
        "slope": slope,
        "lower": slope - margin,
        "upper": slope + margin,
        "p_value": p_values,
        "flag": np.where(flagged, np.where(slope < 0, *FLAGS[better]), ""),
    }
    return pd.DataFrame(table)


def comings_and_goings(history: pd.DataFrame) -> Iterator[Note]:
    """Between the last two periods. These are the marks of a merger or of a new code."""
    sizes = history.pivot(index="provider", columns="time", values="n").astype(float).fillna(0)
    if sizes.shape[1] < 2:
        return
    before, now = sizes.iloc[:, -2], sizes.iloc[:, -1]
    least = history["least"].max()
    staying = (before > 0) & (now > 0)
    due = before * (now[staying] / before[staying]).median()
    clear = np.abs(now - due) > CLEAR * np.sqrt(now + due)
    # One that merely crossed the least size is in one period's results and not the other's.
    kinds = {
        "gone": (now == 0) & (before >= max(FEWEST, 2 * least)),
        "new": (before == 0) & (now >= max(FEWEST, 2 * least)),
        "much larger or smaller": staying & clear & ((now > JUMP * due) | (due > JUMP * now)),
    }
    parts = [
        f"{count(int(found.sum()), 'provider')} {kind} ({listing(list(sizes.index[found]))})"
        for kind, found in kinds.items()
        if found.any()
    ]
    if parts:
        yield Note(
            f"Since the period before: {'; '.join(parts)}. If providers have merged or changed their codes, "
            "a history mixes different services. Map old codes to new with merged in [providers].",
            warning=True,
        )
