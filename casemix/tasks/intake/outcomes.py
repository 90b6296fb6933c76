"""Each patient's value of each outcome, from columns or from dates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing
from casemix.methods.core import Note, Outcome
from casemix.methods.core.families import outcome_row
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.time_to_event import Survival
from casemix.methods.core.follow_up import CENSORED, COMPETING, EVENT
from casemix.methods.core.matching import matches
from casemix.methods.core.outcome_reading import counted, from_follow_up, read_columns
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input
from casemix.tasks.stored_patients import outcome_columns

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
    notes = [Note(f"{listing(rivals)} ends follow-up as a competing event.")] if rivals else []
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


def derive_outcomes(
    context: Context,
    given: Input,
    starts: Mapping[str, pd.Series],
    ready: Mapping[str, Outcome] | None = None,
) -> dict[str, np.ndarray]:
    """Store the `outcomes` table, and give the columns that `patients` gains.

    `starts` holds the dates from which an outcome's clock may run, missing for patients who are left out.
    `ready` holds outcomes that an earlier step has worked out.
    """
    values: dict[str, np.ndarray] = {}
    described = []
    for name, outcome in context.study.outcomes.items():
        try:
            if ready and name in ready:
                coded, notes = ready[name], list[Note]()
            elif outcome.from_dates:
                coded, notes = from_dates(context, given, name, starts[outcome.after])
            else:
                coded, notes = _from_columns(context, given, name)
        except InputError as error:
            raise InputError(f"[outcomes.{name}]: {error}") from None
        context.note(notes, name)
        values |= outcome_columns(name, coded)
        described.append(outcome_row(name, _label(context, name), coded.family, outcome.better))
    context.database.append("outcomes", pd.DataFrame(described))
    return values


def _label(context: Context, name: str) -> str:
    outcomes = context.study.outcomes
    label, description = outcomes[name].label, outcomes[name].description
    if label or not description:
        return label or name
    shared = sum(each.description == description for each in outcomes.values()) > 1
    return f"{description} ({name})" if shared else description


def _from_columns(context: Context, given: Input, name: str) -> tuple[Outcome, list[Note]]:
    asked, columns = context.study.outcomes[name], given.columns
    time, exposure = (None if each is None else columns[each].typed for each in (asked.time, asked.exposure))
    # Whatever stands there for the other patients, such as "not applicable", is not read.
    values = columns[asked.column or ""].text.where(matches(given.frame(asked.where), asked.where))
    if time is None or not (landmark := context.study.attribution.landmark_days):
        return read_columns(values, asked, time, exposure)
    assert asked.horizon is not None
    whole, notes = read_columns(
        values, asked.model_copy(update={"horizon": asked.horizon + landmark}), time, None
    )
    assert whole.follow_up is not None
    left = whole.follow_up.time - landmark
    notes += counted(left <= 0, f"The outcome is missing where {time.name} ends by the landmark.")
    moved = from_follow_up(
        np.where(left > 0, left, np.nan), whole.follow_up.status, asked.horizon, asked.type
    )
    return replace(moved, name=name), notes
