"""A study of providers' totals alone: from the file as read to its ratios and bands."""

from dataclasses import replace

import pandas as pd

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.compare.rules.banding import band_providers, is_suppressed
from casemix.methods.compare.smoothed_ratios import as_series, smoothed_by_group
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.inputs import stored_input


def band_totals(context: Context) -> None:
    asked, given = context.study.totals, stored_input(context, "totals")
    assert asked is not None
    problems = [
        f"{path} has no column {use.column!r}, which is named in {use.key}."
        + (suggest(use.column, header) or f" The file has {listing(header, 12)}.")
        for use in asked.columns("totals")
        if use.column in given.absent
        for path, header in [given.absent[use.column]]
    ]
    if problems:
        raise InputError("\n".join(problems))
    rows = pd.Index(given.row_numbers())
    groups = given.frame(asked.comparisons).set_axis(rows) if asked.comparisons else None
    providers = given.columns[asked.provider].text.set_axis(rows)
    try:
        observed, expected = (_cells(given, name).set_axis(rows) for name in (asked.observed, asked.expected))
        found = band_providers(
            asked.rule, providers, observed, expected, groups, asked.total, asked.min_expected
        )
        if asked.period:
            smoothed = smoothed_by_group(as_series(found.tables["ratios"], groups, asked.period))
            found = replace(found, tables={**found.tables, "smoothed_ratios": smoothed})
    except InputError as error:
        raise InputError(f"{given.name}: {error}") from None
    context.note(given.notes)
    if asked.name:
        names = pd.DataFrame({"provider": providers.array, "name": given.columns[asked.name].text.array})
        # Over several periods, a provider goes by its last name.
        context.database.append("provider_names", names.dropna().drop_duplicates("provider", keep="last"))
    # Whatever reads a run goes through its outcomes, and here there are none.
    context.database.append("outcomes", pd.DataFrame({"outcome": [], "label": []}, dtype="string"))
    context.store(replace(found, tables={k: each.reset_index(drop=True) for k, each in found.tables.items()}))


def _cells(given: Input, name: str) -> pd.Series:
    """Numbers in one spelling, and suppressed cells as they were written."""
    column = given.columns[name]
    hidden = column.raw.fillna("").map(is_suppressed).astype(bool)
    doubtful = column.unread & column.text.str.fullmatch(r"[\d.,]+").fillna(False) & ~hidden
    if doubtful.any():
        first = int(doubtful.to_numpy(bool).argmax())
        raise InputError(f"{name} holds {column.raw[first]!r} in {given.place(first)}. {column.remedy}")
    return column.text.mask(hidden, column.raw).astype(object)


STAGE = Stage("totals", "Band the providers", band_totals)
