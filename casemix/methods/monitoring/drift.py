"""Compare a period with the one before: drift in the patients, and change in each provider's result."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import ndtr

from casemix.methods.core.columns import MISSING
from casemix.methods.core.values import factorize, numbers

COUNT, OUTCOME, COVARIATE, EXCLUDED = "count", "outcome", "covariate", "excluded"
KEYS = ["kind", "column", "level"]
# The usual line for a standardised difference that matters.
LARGE_SHIFT = 0.1
LARGE_RATIO = 1.25
FALSE_ALARMS = 0.01


def profile(
    values: pd.DataFrame,
    numeric: Sequence[str],
    categorical: Sequence[str],
    y: np.ndarray,
    flow: pd.DataFrame,
) -> pd.DataFrame:
    """A row for each quantity to watch. `flow` has the patients `excluded` at each `step`, and those left."""
    rows: list[tuple] = [
        (COUNT, name, None, flow[name].iloc[-1], np.nan, None) for name in ("patients", "providers")
    ]
    rows += [_share(EXCLUDED, step, None, *counts) for step, *counts in _exclusions(flow)]
    rows.append((OUTCOME, "outcome", None, y.mean(), y.std(), len(y)))
    for name in numeric:
        given = numbers(values[name])
        known = given[~np.isnan(given)]
        if len(known):
            rows.append((COVARIATE, name, None, known.mean(), known.std(), len(known)))
        rows.append(_share(COVARIATE, name, MISSING, len(given) - len(known), len(given)))
    for name in categorical:
        codes, levels = factorize(values[name])
        counts = pd.Series(np.bincount(codes + 1, minlength=len(levels) + 1), [MISSING, *levels])
        for level, patients in counts.groupby(level=0, sort=False).sum().items():
            rows.append(_share(COVARIATE, name, str(level), patients, len(codes)))
    types = dict.fromkeys(KEYS, "string") | {"value": float, "sd": float, "patients": "Int64"}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _exclusions(flow: pd.DataFrame) -> Iterator[tuple[str, int, int]]:
    for step, excluded, left in flow[["step", "excluded", "patients"]].itertuples(index=False):
        if excluded:
            yield step, excluded, excluded + left


def _share(kind: str, column: str, level: str | None, some: int, total: int) -> tuple:
    share = some / total
    return kind, column, level, share, np.sqrt(share * (1 - share)), total


def drift(earlier: pd.DataFrame, now: pd.DataFrame) -> pd.DataFrame:
    """Two profiles side by side. A mean has `drifted` if its shift is both large and beyond chance."""
    earlier, now = (each.astype(dict.fromkeys(KEYS, "string")) for each in (earlier, now))
    both = pd.concat([now[KEYS], earlier[KEYS]]).drop_duplicates()
    # A covariate that only one period adjusts for has nothing to be compared with.
    shared = set(now["column"][now["kind"] == COVARIATE]) & set(
        earlier["column"][earlier["kind"] == COVARIATE]
    )
    both = both[(both["kind"] != COVARIATE) | both["column"].isin(shared)].reset_index(drop=True)
    (old, old_sd, old_n), (new, new_sd, new_n) = (_aligned(both, each) for each in (earlier, now))
    # Equal constants can differ by rounding, which is no shift however small their spread.
    gap = np.where(np.isclose(new, old, rtol=1e-12, atol=0), 0.0, new - old)
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.where(gap == 0, 0.0, gap / np.sqrt((old_sd**2 + new_sd**2) / 2))
        # Pooled, as each period's own variance understates the noise in a rare level.
        total = old_n + new_n
        pooled = (old_n * old_sd**2 + new_n * new_sd**2 + old_n * new_n / total * gap**2) / total
        p = np.where(gap == 0, 1.0, 2 * ndtr(-np.abs(gap) / np.sqrt(pooled * (1 / old_n + 1 / new_n))))
        counted = (both["kind"] == COUNT).to_numpy(bool)
        p = np.where(counted & (gap != 0), 2 * ndtr(-np.abs(gap) / np.sqrt(old + new)), p)
        large = np.where(
            counted, np.abs(np.log(new / old)) > np.log(LARGE_RATIO), np.abs(shift) > LARGE_SHIFT
        )
    return both.assign(
        earlier_value=old,
        value=new,
        shift=np.where(counted, np.nan, shift),
        p_value=p,
        drifted=large & (p < FALSE_ALARMS / len(both)),
    )


def _aligned(wanted: pd.DataFrame, given: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A level or a reason for exclusion that a period lacks has a share of zero in it."""
    found = wanted.merge(given, how="left", on=KEYS)
    absent = (found["value"].isna() & (found["level"].notna() | (found["kind"] == EXCLUDED))).to_numpy(bool)
    analysed = given["patients"][given["kind"] == OUTCOME].iloc[0]
    value, sd, n = (
        np.where(absent, default, found[name].to_numpy(float, na_value=np.nan))
        for name, default in (("value", 0), ("sd", 0), ("patients", analysed))
    )
    return value, sd, n


def with_changes(trend: pd.DataFrame) -> pd.DataFrame:
    """Adds each estimate's change since the period before, to rows that are in order of period.

    Periods have different patients, so the two intervals' reaches add in quadrature, as in Newcombe.
    """
    periods = list(trend["period"].unique())
    following = dict(pairwise(periods))
    moved = trend.assign(period=trend["period"].map(following).astype(trend["period"].dtype))
    before = trend[["period", "provider"]].merge(moved, how="left", on=["period", "provider"])
    (old, old_low, old_high), (new, new_low, new_high) = (
        each[["estimate", "lower", "upper"]].to_numpy(float, na_value=np.nan).T for each in (before, trend)
    )
    change = new - old
    # A rate below 0% or above 100% lies outside its own interval.
    old, new = np.clip(old, old_low, old_high), np.clip(new, new_low, new_high)
    return trend.assign(
        change=change,
        change_lower=np.minimum(change, new - old - np.hypot(new - new_low, old_high - old)),
        change_upper=np.maximum(change, new - old + np.hypot(new_high - new, old - old_low)),
    )
