"""`casemix.monitor`: follow each provider's results patient by patient, and signal when they change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from casemix.api.arguments import (
    column_name,
    defined_outcome,
    names,
    require_columns,
    require_covariates,
    row_mask,
)
from casemix.common.errors import InputError, count, listing, suggest
from casemix.methods.core import Note
from casemix.methods.core.outcome_reading import Definition
from casemix.methods.core.output import Displayed
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.values import label, numbers
from casemix.methods.monitoring import signals as tables
from casemix.methods.monitoring.cusum import Cusum, cusum
from casemix.methods.monitoring.monitored import Monitored, RiskSource, Timing, monitored
from casemix.methods.monitoring.monitoring_options import MonitoringOptions

PLOTS = ("cusum", "vlad")


class MonitoringArguments(MonitoringOptions):
    seed: int = Field(ge=0)
    better: Literal["lower", "higher"]
    shape: Literal["learned", "as_given"]


@dataclass(frozen=True, repr=False, eq=False)
class Monitoring(Displayed):
    """Each provider's CUSUM, in one direction.

    odds_ratio  The change that is watched for: worse results if it is above 1, and better ones if below.
    exclusions  The `reason` for each row that is not monitored, on the data's index.
    notes       Where the risks came from, and any cautions, in words.
    """

    odds_ratio: float
    exclusions: pd.DataFrame
    notes: tuple[str, ...]
    _patients: Monitored
    _cusum: Cusum
    _given: MonitoringArguments
    _index: pd.Index

    @cached_property
    def chart(self) -> pd.DataFrame:
        """A row for each monitored patient, on the data's index. A day's patients share its last values."""
        series, rows = self._patients.series, self._patients.rows
        days = {
            "vlad": series.daily["vlad"].to_numpy(),
            "cusum": self._cusum.sums,
            "limit": self._cusum.limits,
        }
        columns = {
            "provider": series.spread(series.providers),
            "date": series.dates,
            "expected": 1 - series.risk if self._patients.reversed else series.risk,
            **{name: series.days.spread(values) for name, values in days.items()},
        }
        return pd.DataFrame(columns, self._index[rows]).iloc[np.argsort(rows)]

    @cached_property
    def signals(self) -> pd.DataFrame:
        """Each signal's provider, date and direction, and how many patients had been monitored by then."""
        return tables.signal_table(self._patients.series, {self._direction: self._cusum})

    @cached_property
    def providers(self) -> pd.DataFrame:
        """Each provider's bad outcomes, latest sum and limit, signals, and chance of a false signal."""
        return tables.provider_table(self._patients.series, {tables.WORSE: self._cusum})

    @cached_property
    def opposite(self) -> "Monitoring":
        """The same patients, watched for the opposite change: by default, for improvement."""
        ratio, given = 1 / self.odds_ratio, self._given
        found = cusum(self._patients.series, ratio, given.false_alarm, given.seed)
        return replace(self, odds_ratio=ratio, _cusum=found)

    def plot(self, kind: str = "cusum", *, provider: Any = None) -> Any:
        """The report's "cusum" or "vlad" chart. With `provider`, that provider's alone, day by day."""
        from casemix.reports import charts
        from casemix.reports.sections import monitoring

        if kind not in PLOTS:
            raise InputError(
                f"There is no plot {kind!r}.{suggest(kind, PLOTS)} Choose from {', '.join(PLOTS)}."
            )
        series = self._patients.series
        days = tables.daily_table(series, {self._direction: self._cusum})
        if provider is None:
            points = tables.by_period(days)
        elif (provider := label(provider)) in series.providers:
            points = days[days["provider"] == provider]
        else:
            raise InputError(
                f"{provider!r} is not a monitored provider.{suggest(provider, series.providers)}"
            )
        drawn = monitoring.cusum_chart if kind == "cusum" else monitoring.vlad_chart
        return charts.standalone(drawn(points, self.signals), provider)

    @property
    def _direction(self) -> str:
        return tables.WORSE if self.odds_ratio > 1 else tables.BETTER

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table = self.providers
        heading = (
            f"Watching for {self._direction} results (odds ratio {self.odds_ratio:.3g}): "
            f"{count(len(self.signals), 'signal')}, at {(table['signals'] > 0).sum():,} of "
            f"{count(len(table), 'provider')} with {count(int(table['patients'].sum()), 'patient')}"
        )
        return heading, table.sort_values("signals", ascending=False, kind="stable"), self.notes


def monitor(
    data: pd.DataFrame,
    *,
    provider: str,
    outcome: str,
    date: str,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    expected: str | None = None,
    baseline: Any = None,
    odds_ratio: float = 2.0,
    false_alarm: float = 0.05,
    seed: int = 0,
    recalibrate: bool = False,
    event: Any = None,
    missing: Sequence[Any] = (),
    time: str | None = None,
    horizon: float | None = None,
    competing: Any = None,
    better: str = "lower",
    due_days: int | None = None,
    as_of: Any = None,
    shape: str = "learned",
    against: str = "peers",
) -> Monitoring:
    """Follow each provider with a risk-adjusted CUSUM and a running total of expected less observed.

    data                  a data frame with a row for each patient
    provider, outcome     the columns that name the provider and hold the outcome
    date                  the column that orders the patients, of dates or of numbers such as days
    baseline              a row mask of the patients from whom risks are learned, and who are not monitored
    numeric, categorical  the covariates of that risk model
    shape                 "learned" finds the curves and interactions that it needs; "as_given" does not
    expected              a column of risks, to use in place of that model
    recalibrate           whether to refit those risks on the baseline
    odds_ratio            the change in the odds of a bad outcome that the chart looks for
    false_alarm           a provider's chance of any signal over its monitored patients, if nothing changes
    against               after a national change, "peers" judges each provider against the others at the
                          time, and "baseline" keeps the risks as they were
    better                "higher" if the event is a good one
    event, missing        the values that are the event and that mean unknown, as in `standardize`
    time, horizon         a column of follow-up in days, and the day by which the event counts
    competing             the values of the outcome that rule the event out
    due_days              how long an outcome takes to be known; more recent patients are left out, even if
                          dead
    as_of                 the day up to which outcomes are recorded, by default the last date
    seed                  fixes the simulation that sets the limits
    """
    given = MonitoringArguments.of(
        odds_ratio=odds_ratio,
        false_alarm=false_alarm,
        due_days=due_days,
        seed=seed,
        better=better,
        shape=shape,
        against=against,
    )
    roles = {"provider": provider, "outcome": outcome, "date": date}
    numeric, categorical = require_covariates(data, numeric, categorical, **roles)
    require_columns(data, {"expected": names(expected), "time": names(time), "outcome": [outcome]})
    if recalibrate and expected is None:
        raise InputError("recalibrate applies to a supplied risk. Name its column in expected.")
    definition = Definition.of(
        event=event, missing=missing, horizon=horizon, competing=competing, time=column_name(time)
    )
    observed, notes = defined_outcome(data, outcome, definition, time=time)
    if expected is not None and (numeric or categorical):
        notes.append(Note(f"The risks in {expected} take the place of the covariates, which are not used."))
    dates = _dates(data[date])
    mask = None if baseline is None else row_mask(baseline, data, "baseline")
    with one_thread():
        patients = monitored(
            data,
            data[provider],
            dates,
            replace(observed, better=given.better),
            RiskSource(
                numeric, categorical, expected, recalibrate, mask, shaping=given.shape, against=given.against
            ),
            Timing(given.due_days, None if as_of is None else _day(as_of, dates)),
        )
    found = cusum(patients.series, given.odds_ratio, given.false_alarm, given.seed)
    exclusions = pd.DataFrame({"reason": patients.reasons}, data.index)[patients.reasons != ""]
    remarks = (patients.source, *map(str, notes + patients.notes))
    return Monitoring(given.odds_ratio, exclusions, remarks, patients, found, given, data.index)


def _dates(values: pd.Series) -> np.ndarray:
    """Numbers stay numbers. Text must have the year first, since 03/04 could be March or April."""
    values = values.dt.to_timestamp() if isinstance(values.dtype, pd.PeriodDtype) else values.infer_objects()
    if values.dtype.kind in "iuf":
        return (
            values.to_numpy("int64") if values.dtype.kind != "f" and not values.hasnans else numbers(values)
        )
    if values.dtype.kind != "M":
        text = values.astype("string").str.strip().replace("", None)
        parsed = pd.to_datetime(
            text.str.replace(r"(?<=:\d\d)(Z|[+-]\d\d:?\d\d)$", "", regex=True),
            format="ISO8601",
            errors="coerce",
        )
        bad = parsed.isna() & text.notna()
        if bad.any():
            found = listing([f"{value!r} (row {row})" for row, value in text[bad].head(3).items()])
            raise InputError(
                f"date: column {values.name!r} must hold dates such as 2024-05-30, or numbers, and "
                f"{count(int(bad.sum()), 'value')} did not: {found}. Convert it with pandas.to_datetime."
            )
        values = parsed
    return values.dt.tz_localize(None).to_numpy()


def _day(given: Any, dates: np.ndarray) -> Any:
    day = _dates(pd.Series([given], name="as_of"))
    if (day.dtype.kind == "M") != (dates.dtype.kind == "M") or pd.isna(day[0]):
        raise InputError(f"as_of is {given!r}, but must be a date if the dates are, and otherwise a number.")
    return day[0]
