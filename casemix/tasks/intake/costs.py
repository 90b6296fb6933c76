"""Each patient's cost over a window of days, from the lines of their claims."""

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count
from casemix.methods.core import Note, Outcome
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.outcome_reading import counted
from casemix.store.database import registered, sql_file
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.inputs import LookUps, day_numbers, locate, stored_input


def claim_costs(context: Context, patients: Input, eligible: np.ndarray) -> dict[str, Outcome]:
    """The outcomes that have `window_days`."""
    study, connection = context.study, context.database.connection
    windows = {name: each.window_days for name, each in study.outcomes.items() if each.window_days}
    if not windows:
        return {}
    ids = patients.columns[study.patients.id or ""].text
    index = day_numbers(patients.columns[study.patients.index_date or ""].typed)
    anchors = pd.DataFrame({"position": np.arange(len(ids)), "patient": locate(ids, ids), "day": index})
    latest = _bill(context, ids)
    outcomes = {}
    for name, (first, last) in windows.items():
        with registered(connection, anchors=anchors[eligible].astype(np.int32)):
            sums = connection.execute(sql_file("costs"), {"first_day": first, "last_day": last}).df()
        cost = sums.set_index("position")["cost"].reindex(anchors.index).to_numpy(float)
        unfollowed = _unfollowed(context, patients, index + last) & eligible
        known = eligible & ~unfollowed
        notes = counted(unfollowed, "The cost is missing where follow-up ends inside its window.")
        notes += counted(known & np.isnan(cost), "A patient with no claim line in the window costs nothing.")
        notes += counted(
            known & (cost < 0),
            "Some costs are negative, as a reversal is in the window and its payment is not. "
            "Name the column that links the two in claims.id.",
            warning=True,
        )
        if not (study.patients.follow_up_end or study.patients.follow_up_date):
            notes += counted(
                known & (index + last > latest),
                "Some windows end after the last claim, so their costs may be too low. Set "
                "patients.follow_up_end to the date up to which claims are complete.",
                warning=True,
            )
        if sums["reversals"].any():
            notes.append(Note(f"The cost is net of {count(int(sums['reversals'].sum()), 'negative line')}."))
        if sums["unpriced"].any():
            lines = count(int(sums["unpriced"].sum()), "claim line")
            notes.append(Note(f"The cost leaves out {lines} with no amount.", warning=True))
        context.note(notes, name)
        outcomes[name] = Outcome(np.where(known, np.nan_to_num(cost), np.nan), CONTINUOUS)
    connection.execute("DROP TABLE temp.billed_lines")
    return outcomes


def _unfollowed(context: Context, patients: Input, closes: np.ndarray) -> np.ndarray:
    settings, short = context.study.patients, np.zeros(len(closes), bool)
    if settings.follow_up_date:
        followed = day_numbers(patients.columns[settings.follow_up_date].typed)
        short = ~(closes <= followed)
        if settings.death_date:
            short &= ~(day_numbers(patients.columns[settings.death_date].typed) <= followed)
    if settings.follow_up_end:
        short |= closes > day_numbers([settings.follow_up_end])[0]
    return short


def _bill(context: Context, registry: pd.Series) -> int:
    """Make the temporary table `billed_lines`, and give the day of the last."""
    settings, given = context.study.claims, stored_input(context, "claims")
    assert settings is not None and settings.cost is not None
    connection, look_ups = context.database.connection, LookUps(given)
    owners = locate(given.columns[settings.patient].text, registry)
    if (owners < 0).all():
        raise InputError(f"No id in {given.name} is a patient's. Check claims.patient and patients.id.")
    # Summed exactly, so that the order of the lines changes nothing.
    amounts = [
        f"{look_ups.value(name, given.columns[name].typed)}::DECIMAL(18, 4)"
        for name in given.spelt_out([settings.cost])
    ]
    columns = [
        f"{look_ups.value(settings.patient, owners.astype(np.int32), '-1')} AS patient",
        # In a wide file, a claim is dated by its first line.
        f"{look_ups.day(given.spelt_out([settings.date])[0])} AS day",
        f"{look_ups.code(settings.id)} AS claim",
        f"{amounts[0] if len(amounts) == 1 else 'list_sum([' + ', '.join(amounts) + '])'} AS amount",
    ]
    with look_ups.joined(connection) as origin:
        connection.execute(
            f"CREATE OR REPLACE TEMP TABLE billed_lines AS SELECT {', '.join(columns)} FROM {origin}"
        )
    query = "SELECT count(*) FILTER (patient < 0), count(*) FILTER (day IS NULL), max(day) FROM billed_lines"
    strangers, undated, latest = connection.execute(query).fetchall()[0]
    if latest is None:
        raise InputError(f"No line of {given.name} has a date. Check claims.date.")
    if strangers:
        text = f"No patient of the study is named on {count(strangers, 'claim line')}."
        context.note([Note(text, warning=2 * strangers > given.size)])
    if undated:
        context.note(
            [
                Note(
                    f"There is no date on {count(undated, 'claim line')}, so costs may be too low.",
                    warning=True,
                )
            ]
        )
    return latest
