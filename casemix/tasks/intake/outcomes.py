"""Each patient's value of each outcome, from columns or from dates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.errors import InputError
from casemix.methods.core import Note, Outcome
from casemix.methods.core.families import outcome_row
from casemix.methods.core.outcome_reading import counted, from_follow_up, read_columns
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.dated_outcomes import from_dates
from casemix.tasks.stored_patients import outcome_columns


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
    values = columns[asked.column or ""].text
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
