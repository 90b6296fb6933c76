"""The common forms of a check, each as a Great Expectations expectation."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import pandas as pd

from casemix.methods.core.values import snapped
from casemix.study import Study
from casemix.tasks.intake.expectations import Check
from casemix.tasks.intake.inputs import Column

USUAL_MISSING = 0.2
LONG_COLUMN = 50_000


def present(columns: Mapping[str, Column], names: Iterable[str | None]) -> list[Column]:
    return [columns[name] for name in names if name and name in columns]


def suspects(values: pd.Series, doubtful: Callable[[], pd.Series]) -> pd.Series:
    """Of a long column, only the doubtful values. Great Expectations matches patterns one value at a time."""
    return values[doubtful().to_numpy(bool)] if len(values) > LONG_COLUMN else values


def written_as(column: Column, rule: str, regex: str, remedy: str) -> Check:
    # What could not be read may still look right, as 2015-02-30 does.
    values = column.text.mask(column.unread, "?")
    values = suspects(values, lambda: ~values.str.match(regex).fillna(True))
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToMatchRegex", values, {"regex": regex})


def one_of(values: pd.Series, allowed: set[str], rule: str, remedy: str) -> Check:
    arguments = {"value_set": sorted(allowed)}
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToBeInSet", values, arguments)


def between(values: pd.Series, low: float | None, high: float | None, remedy: str) -> Check:
    ends = {"at least": low, "at most": high}
    rule = "is " + " and ".join(f"{word} {end:g}" for word, end in ends.items() if end is not None)
    for end in filter(None, ends.values()):
        values = pd.Series(snapped(values.to_numpy(float), end), values.index, name=values.name)
    arguments = {"min_value": low, "max_value": high}
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToBeBetween", values, arguments)


def not_before(columns: Mapping[str, Column], later: str | None, earlier: str | None) -> Iterator[Check]:
    if later and earlier and later in columns and earlier in columns:
        days = (columns[later].typed - columns[earlier].typed).dt.days
        rule, remedy = f"is not before {earlier}", "Correct one of the two dates, or remove the row."
        yield Check(later, rule, remedy, "ExpectColumnValuesToBeBetween", days, {"min_value": 0})


def missingness(values: pd.Series, study: Study, advice: str = "") -> Check:
    limit = study.validation.max_missing
    check = missing(values, USUAL_MISSING if limit is None else limit, limit is not None)
    return replace(check, remedy=advice or check.remedy)


def missing(values: pd.Series, share: float, fatal: bool) -> Check:
    return Check(
        str(values.name),
        f"is missing for at most {100 * share:g}% of patients" if share else "is never missing",
        "Check the extract, or raise validation.max_missing." if fatal else "Check the extract.",
        "ExpectColumnValuesToNotBeNull",
        values,
        {"mostly": max(1 - share - 1e-12, 0.0)},
        fatal,
    )


def none_of(suspects: pd.Series, rule: str, remedy: str, fatal: bool) -> Check:
    """The expectation sees only the suspects, since a set of a million ids would be copied many times."""
    return Check(str(suspects.name), rule, remedy, "ExpectColumnValuesToBeNull", suspects, fatal=fatal)
