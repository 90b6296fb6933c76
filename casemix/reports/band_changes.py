"""Which regulator's bands and which monitoring signals differ between two runs."""

from collections.abc import Iterator

import pandas as pd

from casemix.errors import count, listing
from casemix.methods.monitoring.signals import WITHDRAWN
from casemix.reports.results import Results

NAMED = 20


def band_and_signal_changes(old: Results, new: Results) -> dict[str, list[str]]:
    """A part for each kind of result that both runs have."""
    kinds = {"Bands": ("ratios", _bands), "Signals": ("signals", _signals)}
    return {
        title: list(compare(old.table(table), new.table(table)))
        for title, (table, compare) in kinds.items()
        if old.has(table) and new.has(table)
    }


def _bands(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[str]:
    keys = [name for name in ("outcome", "group", "provider") if name in old and name in new]
    old, new = (each.assign(repeat=each.groupby(keys).cumcount()) for each in (old, new))
    both = old.merge(new, "outer", on=[*keys, "repeat"], suffixes=("_old", "_new"))
    names = both[keys].agg(" ".join, axis="columns")
    if moved := int(((both["ratio_new"] - both["ratio_old"]).abs() > 1e-12).sum()):
        yield f"{moved:,} of {count(len(both), 'ratio')} moved"
    for column, prefix in (("band", ""), ("tier", "tier ")):
        if f"{column}_old" in both:
            ends = [both[f"{column}_{side}"].convert_dtypes().astype("string") for side in ("old", "new")]
            for (before, after), own in names.groupby(
                [each.fillna("absent").replace("", "no band") for each in ends]
            ):
                if before != after:
                    yield f"{prefix}{before} -> {prefix}{after}: {listing(list(own), NAMED)}"


def _signals(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[str]:
    before, after = (
        [
            f"{row['outcome']}, provider {row['provider']}, {row['direction']} on {row['date']:%Y-%m-%d}"
            for row in table[table["status"] != WITHDRAWN].to_dict("records")
        ]
        for table in (old, new)
    )
    yield from (f"new: {each}" for each in after if each not in before)
    yield from (f"gone: {each}" for each in before if each not in after)
