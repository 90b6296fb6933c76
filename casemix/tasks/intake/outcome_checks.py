"""The checks that an outcome's definition implies for its columns."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from casemix.conditions import Condition
from casemix.methods.core.outcome import meant_as_yes_no
from casemix.methods.core.values import NO, YES, token, tokens
from casemix.readers.numbers import NUMBER
from casemix.study import Study
from casemix.study.outcomes import Outcome
from casemix.tasks.intake.check_builders import between, missingness, none_of, one_of, present, written_as
from casemix.tasks.intake.columns import Column
from casemix.tasks.intake.expectations import Check


def outcome_checks(
    name: str, outcome: Outcome, columns: Mapping[str, Column], study: Study
) -> Iterator[Check]:
    for column in present(columns, [outcome.time, outcome.exposure]):
        yield between(column.typed, 0, None, "Correct them, or leave them blank.")
        yield missingness(column.text, study, column.advice)
    for column in present(columns, [outcome.column]):
        values = tokens(column.text, outcome.missing)
        yield from _values(name, outcome, column, values)
        # Patients who all have the event can still differ in when, or in their exposure.
        if outcome.time is None and outcome.exposure is None:
            yield Check(
                str(values.name),
                "takes more than one value",
                f"Outcome {name!r} is constant or empty, so there is nothing to compare.",
                "ExpectColumnUniqueValueCountToBeBetween",
                values,
                {"min_value": 2},
            )
        yield missingness(values, study)


def _values(name: str, outcome: Outcome, column: Column, values: pd.Series) -> Iterator[Check]:
    counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    remedy = (
        f"In [outcomes.{name}], say which value is the event with event = ..., and which mean unknown with "
        "missing = [...]."
    )
    event, counted = outcome.event, outcome.exposure is not None or outcome.type == "count"
    ranged = isinstance(event, Condition) and event.is_range
    if outcome.time is not None or (isinstance(event, Condition) and not ranged):
        return
    if event is not None and not ranged:
        others = [value for value in counts.index if value != token(event)]
        remedy += f" If every other value is a non-event, give the event as a list: [{event!r}]."
        yield one_of(
            values, {token(event), *others[:1]}, f"is the event, {event}, or one other value", remedy
        )
    elif not (ranged or counted) and meant_as_yes_no(counts, outcome.type):
        remedy += ' If it is a count or a score, set type = "continuous".'
        yield one_of(values, set(YES | NO), "is 0/1, yes/no or true/false", remedy)
    elif not (counted and {*counts.index} <= YES | NO):
        measured = replace(column, text=values, unread=column.unread & values.notna())
        yield written_as(measured, "holds numbers", NUMBER, column.remedy or f"Correct them. {remedy}")
        if counted and not ranged:
            events = pd.to_numeric(values, errors="coerce")
            remedy = (
                "Give the number of events rather than their rate, and list codes for unknown in missing."
            )
            yield none_of(
                values[(events < 0) | (events % 1 > 0)], "holds whole numbers of 0 or more", remedy, True
            )
