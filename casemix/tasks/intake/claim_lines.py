"""Claims as lines. In a wide file, each numbered group of provider, code and amount is a line of its own."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.conditions import Where, columns_like
from casemix.errors import InputError
from casemix.methods.core import Note
from casemix.readers.request import VALUE
from casemix.store.database import quoted
from casemix.tasks.context import Context
from casemix.tasks.intake.inputs import Column, Input, stored_input
from casemix.tasks.intake.look_ups import LookUps


@dataclass(frozen=True)
class ClaimLines:
    """`table` holds lines as text, with a column for each name in [claims], and `given` says what it means.

    Of the `read` lines, it lacks those that fail a condition on several columns; `where` has the others.
    """

    table: str
    given: Input
    where: Where
    read: int


def claim_lines(context: Context) -> ClaimLines:
    settings, given = context.study.claims, stored_input(context, "claims")
    assert settings is not None and settings.provider is not None
    single = [name for name in (settings.patient, settings.provider, settings.date, settings.cost) if name]
    names = list(dict.fromkeys([*single, *settings.where]))
    groups = {name: _by_number(name, given) for name in names if name in given.members}
    if not groups:
        return ClaimLines("input_claims", given, settings.where, given.size)
    leader = next((name for name in single if name in groups), None)
    numbers = list(groups[leader]) if leader else [""]
    in_lines = {name: each for name, each in groups.items() if leader and set(each) == set(numbers)}
    for name in (name for name in single if name in groups and name not in in_lines):
        raise InputError(
            f"In {given.name}, the columns {name} are not numbered as {leader} are. Check [claims]."
        )
    if settings.cost and leader and settings.cost not in in_lines:
        raise InputError(
            f"claims.cost is one amount for a whole claim, but {leader} makes several lines of each. "
            'Name the amounts of the lines, as in cost = "AMOUNT_*".'
        )
    anywhere = {name: settings.where[name] for name in groups if name not in in_lines}
    if leader:
        context.note([Note(f"Each numbered group of {', '.join(in_lines)} was read as a claim line.")])
        context.note(
            Note(
                f"{name} is not numbered as {leader} is, so any of its columns counts for every line.",
                None,
                True,
            )
            for name in anywhere
        )
    kept = [name for name in names if name not in anywhere]
    lines = [{name: in_lines[name][k] if name in in_lines else name for name in kept} for k in numbers]
    # Amounts are often written as 0 on lines that are not used.
    telling = [name for name in in_lines if name != settings.cost] or list(in_lines)
    read = _unfold(context, given, lines, telling, anywhere)
    columns = given.columns | {name: _pooled(name, given) for name in in_lines}
    where = {name: each for name, each in settings.where.items() if name not in anywhere}
    return ClaimLines("temp.unfolded_claims", replace(given, columns=columns), where, read)


def _by_number(name: str, given: Input) -> dict[str, str]:
    return {
        part.strip().lstrip("0"): column for column, part in columns_like(name, given.members[name]).items()
    }


def _unfold(
    context: Context, given: Input, lines: list[dict[str, str]], telling: list[str], anywhere: Where
) -> int:
    """Make the table of lines, and count them. A line is there if a `telling` column has a value."""
    connection, look_ups = context.database.connection, LookUps(given)

    def filled(column: str) -> str:
        return look_ups.value(column, np.ones(len(given.columns[column].raw), bool), "false")

    used = [" OR ".join(filled(line[name]) for name in telling) or "true" for line in lines]
    unfolded = {name: ", ".join(f"given.{quoted(VALUE + line[name])}" for line in lines) for name in lines[0]}
    select = ", ".join(f"unnest([{columns}]) AS {quoted(VALUE + name)}" for name, columns in unfolded.items())
    met = look_ups.meets_all(anywhere)
    with look_ups.joined(connection) as origin:
        connection.execute(
            f"CREATE OR REPLACE TEMP TABLE unfolded_claims AS FROM (SELECT {select}, {met} AS met, "
            f"unnest([{', '.join(used)}]) AS used FROM {origin}) WHERE used"
        )
    read = connection.execute("SELECT count(*) FROM unfolded_claims").fetchall()[0][0]
    connection.execute("DELETE FROM unfolded_claims WHERE NOT met")
    return read


def _pooled(name: str, given: Input) -> Column:
    """The distinct texts of all the columns that this name stands for."""
    columns = [given.columns[each] for each in given.members[name]]
    parts = {
        part: pd.concat([getattr(column, part) for column in columns], ignore_index=True).rename(name)
        for part in ("raw", "text", "unread", "unknown")
    }
    every = replace(columns[0], **parts, stated=None)
    return every.take(np.flatnonzero(~every.raw.duplicated()))
