"""A CUSUM for worsening and one for improvement, as tables, and set against those of the run before."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.core import Note
from casemix.methods.monitoring.cusum import Cusum, Series

WORSE, BETTER = "worse", "better"
# What each direction adds to the names of its columns.
SUFFIXES = {WORSE: "", BETTER: "_better"}
NEW, EARLIER, WITHDRAWN = "new", "earlier", "withdrawn"
# A report draws at most this many points for one provider, and about this many in all.
POINTS, ALL_POINTS, FEWEST_POINTS = 90, 20_000, 12


@dataclass(frozen=True)
class EarlierCharts:
    """The last run's `daily_table`, and its signals that stood."""

    days: pd.DataFrame
    signals: pd.DataFrame

    def limits(self, series: Series, direction: str) -> np.ndarray:
        """Each day's limit as it was set then, and NaN after the provider's last day then."""
        column, days = f"limit{SUFFIXES[direction]}", series.daily[["provider", "date"]].reset_index()
        then = self.days[["provider", "date", column]].astype(days[["provider", "date"]].dtypes.to_dict())
        found = pd.merge_asof(
            days.sort_values("date"), then.sort_values("date"), on="date", by="provider", direction="forward"
        )
        return found.sort_values("index")[column].to_numpy(float)

    def corrected(self, series: Series) -> pd.Series:
        """By provider, the first day already monitored whose patients, outcomes or risks have changed."""
        both = self.days.merge(series.daily, "outer", on=["provider", "date"], suffixes=("_then", ""))
        reached = self.days.groupby("provider")["date"].max().reindex(both["provider"]).to_numpy()
        same = [
            np.isclose(both[name], both[f"{name}_then"], 0, 1e-7)
            for name in ("patients", "observed", "expected")
        ]
        return both[(both["date"] <= reached) & ~np.all(same, axis=0)].groupby("provider")["date"].min()


def daily_table(series: Series, charts: Mapping[str, Cusum]) -> pd.DataFrame:
    table = series.daily.copy()
    for direction, chart in charts.items():
        table[f"cusum{SUFFIXES[direction]}"], table[f"limit{SUFFIXES[direction]}"] = chart.sums, chart.limits
    return table


def signal_table(series: Series, charts: Mapping[str, Cusum]) -> pd.DataFrame:
    """`patient_number` counts the provider's monitored patients, up to the end of that day."""
    days = series.daily[["provider", "date"]]
    days = days.assign(patient_number=series.daily.groupby("provider")["patients"].cumsum())
    found = [days[chart.signals].assign(direction=direction) for direction, chart in charts.items()]
    table = pd.concat(found).sort_index(kind="stable").reset_index(drop=True)
    return table[["provider", "date", "direction", "patient_number"]]


def provider_table(series: Series, charts: Mapping[str, Cusum]) -> pd.DataFrame:
    last = np.searchsorted(series.days.starts, series.starts[1:]) - 1
    table = pd.DataFrame({"provider": series.providers, "patients": series.sizes})
    table = table.assign(observed=series.sums(series.y), expected=series.sums(series.risk))
    for direction, chart in charts.items():
        columns = {
            "cusum": chart.sums[last],
            "limit": chart.limits[last],
            "signals": np.add.reduceat(chart.signals.astype(int), np.append(0, last[:-1] + 1)),
            "false_alarm": chart.false_alarm,
        }
        table = table.assign(**{name + SUFFIXES[direction]: values for name, values in columns.items()})
    return table


def by_period(days: pd.DataFrame) -> pd.DataFrame:
    """A row for each provider and week, month, quarter or year, since a day may be a single patient.

    `date` ends the period. `vlad` is as it stood then, and each sum is from the day nearest to its limit.
    """
    most = np.clip(ALL_POINTS // days["provider"].nunique(), FEWEST_POINTS, POINTS)
    dates = days["date"]
    if dates.dtype.kind == "M":
        span = (dates.max() - dates.min()).days
        unit = next((unit for unit, size in (("W", 7), ("M", 30), ("Q", 91)) if span <= size * most), "Y")
        ends = dates.dt.to_period(unit).dt.end_time.dt.normalize().astype(dates.dtype)
    else:
        step = (dates.max() - dates.min()) / most or 1
        ends = dates.min() + np.ceil((dates - dates.min()) / step) * step
    periods = [days["provider"], ends.clip(upper=dates.max())]
    table = days["vlad"].groupby(periods, sort=False).last().reset_index()
    for suffix in SUFFIXES.values():
        column = f"cusum{suffix}"
        if column in days:
            peaks = (days[column] / days[f"limit{suffix}"]).groupby(periods, sort=False).idxmax()
            table[[column, f"limit{suffix}"]] = days.loc[peaks, [column, f"limit{suffix}"]].to_numpy()
    return table


def with_status(
    signals: pd.DataFrame, series: Series, earlier: EarlierCharts | None
) -> tuple[pd.DataFrame, list[Note]]:
    """Each signal as new or earlier, followed by the earlier ones that corrected rows have withdrawn."""
    if earlier is None:
        return signals.assign(status=NEW), []
    keys = ["provider", "date", "direction"]
    then = earlier.signals[signals.columns].astype(signals.dtypes.to_dict())
    now_keys, then_keys = (pd.MultiIndex.from_frame(each[keys]) for each in (signals, then))
    gone = then[~then_keys.isin(now_keys)].assign(status=WITHDRAWN)
    table = pd.concat([signals.assign(status=np.where(now_keys.isin(then_keys), EARLIER, NEW)), gone])
    notes = []
    changed = earlier.corrected(series)
    if len(changed):
        effect = "Every earlier signal stands."
        if len(gone):
            where = listing(list(gone["provider"].unique()))
            effect = f"This withdrew or moved {count(len(gone), 'signal')}, at provider {where}."
        text = (
            f"Rows that were already monitored, or the baseline behind their risks, have been corrected "
            f"since the last run, at {count(len(changed), 'provider')} ({listing(list(changed.index))}), "
            f"from {changed.min():%Y-%m-%d} on. Their charts were redrawn under the same limits. {effect}"
        )
        notes.append(Note(text, warning=True))
    return table.reset_index(drop=True), notes
