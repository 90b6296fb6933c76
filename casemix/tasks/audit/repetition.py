"""Compare a rerun with its original, table by table."""

import numpy as np
import pandas as pd

from casemix.errors import count, listing
from casemix.store.database import Database, quoted
from casemix.store.runs import Run
from casemix.tasks.audit.manifests import software_changes

# What may say where a difference is. A patient's identifier may not.
PLACES = ("outcome", "target", "method", "provider", "column", "subgroup", "component", "period", "replicate")
SHOWN = 3


def compare(original: Run, again: Run) -> tuple[bool, list[str]]:
    """Whether every table is identical, and what to tell the user."""
    old, new = original.manifest["tables"], again.manifest["tables"]
    differing = [table for table in old | new if old.get(table) != new.get(table)]
    software = [f"  {line}" for line in software_changes(original.manifest, again.manifest)]
    lines = [f"Run {again.id} repeats run {original.id}."]
    if not differing:
        lines.append(
            f"All {count(len(new), 'table')} are identical" + (", on other software:" if software else ".")
        )
        return True, lines + software
    lines.append(f"Tables that differ: {len(differing)} of {len(old | new)}.")
    with original.open() as before, again.open() as after:
        for table in differing:
            if table in old and table in new:
                lines += [f"  {table}", *(f"    {line}" for line in _differences(before, after, table))]
            else:
                lines.append(f"  {table}: only in the {'original' if table in old else 'rerun'}")
    if original.manifest["format"] < again.manifest["format"]:
        lines.append(
            "The original is from an earlier release, so some tables are new and some results have been "
            "corrected. The manual's page on upgrading lists them."
        )
    if software:
        return False, [*lines, "Software that differs:", *software]
    return False, [*lines, "The software and the platform are the same, so this is a fault in casemix."]


def _differences(before: Database, after: Database, table: str) -> list[str]:
    old, new = before.types(table), after.types(table)
    lines = []
    if unlike := [name for name in old | new if old.get(name) != new.get(name)]:
        lines.append(f"columns added, removed or of another type: {listing(unlike)}")
    if (sizes := (before.count(table), after.count(table)))[0] != sizes[1]:
        return [*lines, f"rows: {sizes[0]:,} -> {sizes[1]:,}"]
    found = [_column(before, after, table, name) for name in old if name not in unlike]
    ranked = [line for _, line in sorted(filter(None, found), key=lambda each: -each[0])]
    more = [f"and {count(len(ranked) - SHOWN, 'more column')}"] if len(ranked) > SHOWN else []
    return [*lines, *ranked[:SHOWN], *more] or ["the same values, with the columns in another order"]


def _column(before: Database, after: Database, table: str, name: str) -> tuple[float, str] | None:
    """How large the difference is, and a sentence. A column at a time, as a table can be very large."""
    old, new = (
        each.connection.sql(f"SELECT {quoted(name)} FROM {quoted(table)}").df().iloc[:, 0]
        for each in (before, after)
    )
    unequal = ~((old == new).fillna(False) | (old.isna() & new.isna())).to_numpy(bool)
    if not unequal.any():
        return None
    text = f"{name}: {count(int(unequal.sum()), 'row')}"
    if old.dtype.kind not in "fiu":
        return np.inf, f"{text}, first at {_place(after, table, int(unequal.argmax()))}"
    a, b = (each.to_numpy(float, na_value=np.nan) for each in (old, new))
    gaps = np.zeros(len(a))
    gaps[unequal] = np.nan_to_num(np.abs(b[unequal] - a[unequal]), nan=np.inf, posinf=np.inf)
    row = int(gaps.argmax())
    size = f"by up to {gaps[row]:.3g}" if np.isfinite(gaps[row]) else "some missing in one run only"
    return gaps[row], f"{text}, {size}: {a[row]:.9g} -> {b[row]:.9g} at {_place(after, table, row)}"


def _place(database: Database, table: str, row: int) -> str:
    values = database.connection.sql(f"FROM {quoted(table)} LIMIT 1 OFFSET {row}").df().iloc[0]
    named = [f"{name} {values[name]}" for name in PLACES if name in values and not pd.isna(values[name])]
    return ", ".join(named) or f"row {row + 1:,}"
