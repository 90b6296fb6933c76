"""Which patients set the standard, which are monitored, and why the others are neither."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError
from casemix.methods.core import Groups, Note, Outcome
from casemix.methods.core.cohort import NO_OUTCOME, NO_PROVIDER
from casemix.methods.core.slips import clustered_rows, strays
from casemix.methods.core.values import factorize
from casemix.methods.model.outcome_model import Shaping
from casemix.methods.model.supplied import read_risks
from casemix.methods.monitoring import baseline as models
from casemix.methods.monitoring.cusum import Series
from casemix.methods.monitoring.peers import NationalChange, against_peers, national_change

BASELINE, NO_DATE, NOT_DUE, NO_RISK, TOO_LATE = (
    "baseline",
    "no date",
    "outcome not yet due",
    "no supplied risk",
    "after the last day to monitor",
)
STRAY = "date far after the rest"
LOST = "lost before the horizon"
# To leave out the lost overstates the rate of events, by up to their share.
FEW_LOST = 0.05
ON_THEMSELVES = (
    "With no baseline and no supplied risk, the risk model was learned from the monitored patients "
    "themselves. A change that most providers share will be missed, and false signals are rarer than stated."
)
ONLY_EVENTS = "Monitoring needs a yes/no outcome or a time to an event, and {!r} is neither."
CENSORED = (
    "Many patients were lost before the horizon of {!r}. Such times can be monitored only for an event that "
    "is bad, and with a model of a baseline, since a supplied risk does not say when events fall."
)


@dataclass(frozen=True)
class Timing:
    """Days, on the scale of the patients' dates. `as_of` is the day up to which outcomes are recorded."""

    due_days: float | None = None
    as_of: Any = None
    until: Any = None


@dataclass(frozen=True)
class RiskSource:
    """Where risks come from. `baseline` is a mask of patients who are not monitored.

    With neither that nor `expected`, the model is learned from the monitored patients in `own`, or from all.
    `by_odds` says that earlier runs saw no censoring. To change to hazards would move all their charts.
    `against` is the setting that says what becomes of the risks after a national change.
    """

    numeric: Sequence[str] = ()
    categorical: Sequence[str] = ()
    expected: str | None = None
    recalibrate: bool = False
    baseline: np.ndarray | None = None
    own: np.ndarray | None = None
    by_odds: bool = False
    shaping: Shaping = "learned"
    against: str = "peers"


@dataclass(frozen=True)
class Monitored:
    """`rows` are the series' positions in the data. `reasons` has one for every row, empty if monitored.

    If `reversed`, the series counts the absence of the event, which is the bad outcome.
    """

    series: Series
    rows: np.ndarray
    reasons: np.ndarray
    source: str
    notes: list[Note]
    reversed: bool


class CannotMonitor(InputError):
    """A run goes on without it: a schedule may start before the first outcome is due."""


def monitored(
    data: pd.DataFrame,
    provider: pd.Series,
    dates: np.ndarray,
    outcome: Outcome,
    given: RiskSource,
    timing: Timing,
) -> Monitored:
    # With no stated end of the records, one slip would move it, and count outcomes that are not yet due.
    stray = np.zeros(len(dates), bool)
    if dates.dtype.kind == "M" and timing.as_of is None:
        stray = strays(dates) > 0
        dates = np.where(stray, np.datetime64("NaT"), dates)
    if outcome.family.timed:
        outcome, timing = _at_horizon(outcome, dates, timing)
    elif not outcome.family.takes_risks:
        raise CannotMonitor(ONLY_EVENTS.format(outcome.name))
    else:
        outcome = replace(outcome, follow_up=None)
    codes, labels = factorize(provider)
    risks, notes = read_risks(data[given.expected]) if given.expected else (np.zeros(len(data)), [])
    past = np.zeros(len(data), bool) if given.baseline is None else given.baseline
    not_due = _not_due(dates, outcome.y, timing)
    tests = {
        STRAY: stray & ~past,
        NO_DATE: pd.isna(dates) & ~past,
        NOT_DUE: not_due,
        NO_OUTCOME: np.isnan(outcome.y),
        LOST: _lost_and_left_out(outcome, ~not_due, given),
        NO_RISK: np.isnan(risks),
        BASELINE: past,
        NO_PROVIDER: codes < 0,
        TOO_LATE: np.zeros(len(data), bool) if timing.until is None else dates > timing.until,
    }
    reasons = np.array(["", *tests], object)[np.select(list(tests.values()), range(1, len(tests) + 1), 0)]
    counts = pd.Series(reasons[reasons != ""]).value_counts().sort_index()
    if not (reasons == "").any():
        found = "; ".join(f"{reason}: {n:,}" for reason, n in counts.items())
        raise CannotMonitor(f"No patient is left to monitor for {outcome.name!r} ({found}).")
    notes += [
        Note(f"Not monitored: {why}.", n, why in (STRAY, LOST, NO_RISK, TOO_LATE))
        for why, n in counts.items()
        if why != BASELINE
    ]
    unusable = np.isin(reasons, (STRAY, NO_DATE, NO_RISK))
    notes += clustered_rows(labels, codes, unusable, "Rows that cannot be monitored")
    used = np.flatnonzero((reasons == "") | (reasons == BASELINE))
    watched = reasons[used] == ""
    predicted, source = _predict(
        data.iloc[used], outcome.take(used), codes[used], risks[used], watched, given, used
    )
    risk, y = predicted.risk[watched], outcome.y[used][watched]
    risk, y = (1 - risk, 1 - y) if outcome.better == "higher" else (risk, y)
    rows = used[watched]
    order = np.lexsort(
        [y, risk, risk if predicted.hazard is None else predicted.hazard[watched], dates[rows], codes[rows]]
    )
    rows, y, risk = rows[order], y[order], risk[order]
    present, sizes = np.unique(codes[rows], return_counts=True)
    hazard = None if predicted.hazard is None else predicted.hazard[watched][order]
    groups, weight = Groups.of_sizes(sizes), risk * (1 - risk) if hazard is None else hazard + 1e-12
    # An error in the baseline's model moves all of a provider's patients together.
    shared = groups.sums(weight[:, None] * predicted.loadings[watched][order]) / groups.sums(weight)[:, None]
    names = np.array(labels, object)[present]
    series = Series(groups.starts, names, dates[rows], y, risk, np.linalg.norm(shared, axis=1), hazard)
    # The error of the baseline's level, which no later patient can change.
    level_error = float(np.abs(predicted.loadings[0, :1]).sum())
    change = national_change(series, level_error)
    if change is not None:
        notes.append(_about(change, given.against))
    if change is not None and given.against == "peers":
        series = against_peers(series, change.found)
        source += f" From {_in_words(change.found)} on, they follow the other providers' recent results."
    return Monitored(series, rows, reasons, source, notes + predicted.notes, outcome.better == "higher")


def _about(change: NationalChange, against: str) -> Note:
    effect = {
        "peers": "From then on, each provider is judged against its peers at the time. To keep to the "
        'baseline, set against = "baseline".',
        "baseline": "Signals may reflect that, and no change of a provider's own. To judge each against its "
        'peers at the time, set against = "peers".',
    }
    text = (
        f"Results changed nationally: from {_in_words(change.since)} to {_in_words(change.found)}, providers "
        f"together had {change.ratio:.2f} times the bad outcomes expected. {effect[against]}"
    )
    return Note(text, warning=True, code="national_change")


def _in_words(day: Any) -> str:
    return f"{pd.Timestamp(day):%Y-%m-%d}" if isinstance(day, np.datetime64) else f"day {day:.10g}"


def _at_horizon(outcome: Outcome, dates: np.ndarray, timing: Timing) -> tuple[Outcome, Timing]:
    """The event by the horizon, which is when it is due. Records reach as far as anyone was followed."""
    follow_up = outcome.follow_up
    assert follow_up is not None
    # Survival and time lived fall with the event, so there higher is better if the event is bad.
    good_event = outcome.better == ("higher" if outcome.family.name == "risk" else "lower")
    events = np.where(np.isnan(outcome.y), np.nan, follow_up.events)
    wait = follow_up.horizon if timing.due_days is None else timing.due_days
    end, known = timing.as_of, ~pd.isna(dates) & ~np.isnan(events)
    if end is None and known.any():
        end = _after(dates[known], follow_up.time[known]).max()
    plain = replace(outcome, y=events, better="higher" if good_event else "lower")
    return plain, replace(timing, due_days=wait, as_of=end)


def _lost_and_left_out(outcome: Outcome, due: np.ndarray, given: RiskSource) -> np.ndarray:
    """Where ratios cannot be of hazards, a few censored patients should not stop the monitoring."""
    if outcome.follow_up is None:
        return np.zeros(len(due), bool)
    lost = outcome.follow_up.lost & due
    no_hazards = given.expected is not None or outcome.better == "higher"
    return lost & (given.by_odds or (no_hazards and lost.sum() <= FEW_LOST * due.sum()))


def _after(dates: np.ndarray, days: np.ndarray | float) -> np.ndarray:
    return dates + (np.ceil(days).astype("timedelta64[D]") if dates.dtype.kind == "M" else days)


def _not_due(dates: np.ndarray, y: np.ndarray, timing: Timing) -> np.ndarray:
    """Deaths are known before survival is, so to keep them among recent patients would raise every sum."""
    dated, late = ~pd.isna(dates), np.zeros(len(y), bool)
    if not dated.any():
        return late
    if timing.due_days is not None or timing.as_of is not None:
        end, wait = dates[dated].max() if timing.as_of is None else timing.as_of, timing.due_days or 0
        late = _after(dates, wait) > end
    if timing.due_days is None:
        # With no stated wait, a last stretch in which only one result is ever recorded is still open.
        lasts = [dates[seen].max() for value in (0, 1) if (seen := dated & (y == value)).any()]
        if lasts:
            stretch = (dates > min(lasts)) & (dates <= max(lasts))
            still_open = 2 * np.isnan(y[stretch]).sum() > stretch.sum()
            late = late | (dates > (min(lasts) if still_open else max(lasts)))
    return late


def _predict(
    data: pd.DataFrame,
    outcome: Outcome,
    provider: np.ndarray,
    risks: np.ndarray,
    watched: np.ndarray,
    given: RiskSource,
    used: np.ndarray,
) -> tuple[models.Predicted, str]:
    """The risks of the `used` rows, and a sentence that says where they came from."""
    y, censored = outcome.y, outcome.follow_up if outcome.censored else None
    if censored and (given.expected or outcome.better == "higher"):
        raise CannotMonitor(CENSORED.format(outcome.name))
    if given.expected and not given.recalibrate:
        return models.as_supplied(risks), f"Risks are those supplied in {given.expected}."
    if given.baseline is not None and watched.all():
        raise InputError("The baseline holds no patient with a known outcome. Check what selects it.")
    learners = ~watched if given.baseline is not None else watched if given.own is None else given.own[used]
    whom = f"{learners.sum():,} {'of the monitored' if given.baseline is None else 'baseline'} patients"
    baseline = models.Baseline(learners, provider, y, censored, given.shaping)
    if given.expected:
        found = models.recalibrated(risks, baseline)
        source = f"Risks are those in {given.expected}, recalibrated on {whom}."
    else:
        found = models.from_covariates(data, given.numeric, given.categorical, baseline)
        source = f"Risks come from a {'Cox' if censored else 'logistic'} model of {whom}."
        source += " Some were lost before the horizon, so ratios are of hazards." if censored else ""
    if given.baseline is None:
        notes = [Note(ON_THEMSELVES, warning=True), *found.notes]
        found = replace(found, loadings=found.loadings[:, :0], notes=notes)
    return found, source
