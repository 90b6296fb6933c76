"""Times to an event from dates: `alive_days`, and `event_date`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.errors import InputError, count, listing
from casemix.methods.core import Note, Outcome
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.time_to_event import Survival
from casemix.methods.core.follow_up import CENSORED, COMPETING, EVENT
from casemix.methods.core.outcome_reading import counted, from_follow_up
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input

# Unknown dates are worth a warning once they are this share of the events.
MANY_UNKNOWN = 0.02


def from_dates(context: Context, given: Input, name: str, start: pd.Series) -> tuple[Outcome, list[Note]]:
    settings, asked = context.study.patients, context.study.outcomes[name]
    alive, deaths = asked.alive_days is not None, (settings.death_date,) if settings.death_date else ()
    horizon = float((asked.alive_days if alive else asked.horizon) or 0)
    ending = deaths if alive else asked.event_date
    rivals = [each for each in dict.fromkeys((*asked.competing_date, *deaths)) if each not in ending]
    if rivals and asked.type in ("survival", "restricted_mean"):
        raise InputError(
            f"{listing(rivals)} competes with the event, so the result is a cumulative incidence. Remove "
            "type; or, for time free of every event, list all their dates in event_date."
        )
    event, rival = _days(given, ending, start), _days(given, rivals, start)
    notes = [Note(f"{listing(rivals)} ends follow-up as a competing event.")] * bool(rivals)
    ended = np.fmin(event, rival)
    if (ended < 0).any() and not context.study.attribution.landmark_days:
        raise _too_early(given, [*ending, *rivals], np.flatnonzero(ended < 0), asked.after)

    closing = np.full(len(start), np.inf)
    if settings.follow_up_end:
        closing = _since(start, np.datetime64(settings.follow_up_end))
    last_seen = _days(given, [settings.follow_up_date], start) if settings.follow_up_date else closing
    time = np.minimum(np.where(np.isnan(ended), last_seen, ended), closing)
    status = np.select([event <= time, rival <= time], [EVENT, COMPETING], CENSORED)

    eligible = start.notna().to_numpy()
    undated = np.any([given.columns[each].unknown for each in (*ending, *rivals)], axis=0) & eligible
    # Without a date of last contact, `alive_days` keeps to the patients who could be followed to its day.
    recent = (closing < horizon) & (alive and not settings.follow_up_date and not asked.include_recent)
    unfollowed = ~(time >= 0) & eligible
    notes += counted(
        recent,
        f"Where day {horizon:g} falls after the end of follow-up, the outcome is missing, even for a death. "
        "Set include_recent = true to use these patients for as long as they were followed.",
    )
    notes += counted(
        undated & ~recent,
        f"The outcome is missing where {listing([*ending, *rivals])} holds a code for an unknown date. "
        "If these patients had the event, leaving them out makes it look rarer than it is.",
        warning=bool(undated.sum() > MANY_UNKNOWN * (event <= horizon).sum()),
    )
    notes += counted(
        unfollowed & ~undated & ~recent,
        "The outcome is missing for patients with no follow-up after its clock starts.",
    )
    time = np.where(recent | undated | unfollowed, np.nan, time)
    kind = Survival.name if alive and asked.type in (None, BINARY.name) else asked.type
    outcome = from_follow_up(time, status, horizon, kind)
    if alive and kind != asked.type and not outcome.censored:
        outcome = replace(outcome, family=BINARY)
    return outcome, notes


def _since(start: pd.Series, dates: np.ndarray | np.datetime64) -> np.ndarray:
    return (dates - start.to_numpy()) / np.timedelta64(1, "D")


def _days(given: Input, columns: Sequence[str], start: pd.Series) -> np.ndarray:
    """From the start to the first of these dates; NaN if there is none."""
    days = [_since(start, given.columns[column].typed.to_numpy()) for column in columns]
    return np.fmin.reduce([np.full(len(start), np.nan), *days])


def _too_early(given: Input, columns: Sequence[str], rows: np.ndarray, after: str) -> InputError:
    visit = after == "first_visit"
    return InputError(
        f"{given.name}: {' or '.join(columns)} is before the "
        f"{'first attributed visit' if visit else 'index date'} in {count(len(rows), 'row')}: "
        f"{listing([given.place(k) for k in rows[:5]])}. Correct the dates"
        + (', or set after = "index_date".' if visit else ", or leave these patients out.")
    )
