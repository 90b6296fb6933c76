"""Each patient's value of each outcome, from a column or from dates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from casemix.errors import InputError, count, listing
from casemix.methods.core import Note, Outcome
from casemix.methods.core.families import outcome_row
from casemix.methods.core.outcome import alive_after, code_outcome
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input
from casemix.tasks.stored_patients import OUTCOME

MANY_LOST = 0.05


def derive_outcomes(context: Context, given: Input, starts: Mapping[str, pd.Series]) -> dict[str, np.ndarray]:
    """Store the `outcomes` table, and give the columns that `patients` gains.

    `starts` holds the dates from which an outcome's clock may run, missing for patients who are left out.
    """
    values, described = {}, []
    for name, outcome in context.study.outcomes.items():
        if outcome.column is None:
            coded = _survival(context, given, name, starts[outcome.after])
        else:
            coded = code_outcome(
                given.columns[outcome.column].text, outcome.event, outcome.missing, outcome.type
            )
        values[OUTCOME + name] = coded.y
        described.append(outcome_row(name, outcome.label or name, coded.family, outcome.better))
    context.database.append("outcomes", pd.DataFrame(described))
    return values


def _survival(context: Context, given: Input, name: str, start: pd.Series) -> Outcome:
    settings, days = context.study.patients, context.study.outcomes[name].alive_days
    assert settings.death_date is not None and days is not None
    death = given.columns[settings.death_date].typed
    # Validation has compared deaths with index dates; first visits are known only now.
    if len(early := np.flatnonzero(death < start)):
        raise InputError(
            f"{given.name}: {settings.death_date} is before the first attributed visit in "
            f"{count(len(early), 'row')}: {listing([given.place(k) for k in early[:5]])}. Correct the "
            f'dates, or set after = "index_date" in [outcomes.{name}].'
        )
    last_seen = given.columns[settings.follow_up_date].typed.to_numpy() if settings.follow_up_date else None
    end = np.datetime64(settings.follow_up_end) if settings.follow_up_end else None
    alive = alive_after(start.to_numpy(), days, death.to_numpy(), last_seen, end)
    open_ended = np.isnan(alive_after(start.to_numpy(), days, death.to_numpy(), None, end).y)
    if late := int((open_ended & start.notna()).sum()):
        text = f"Where day {days} falls after the end of follow-up, the outcome is missing, even for a death."
        context.note([Note(text, late)], name)
    if lost := int((np.isnan(alive.y) & ~open_ended).sum()):
        text = (
            f"The outcome is missing for patients last known alive before day {days}. "
            "Deaths before then are counted, so survival is lower than it would be with full follow-up."
        )
        context.note([Note(text, lost, warning=lost > MANY_LOST * int((~open_ended).sum()))], name)
    return alive
