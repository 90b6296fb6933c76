"""The checks that a study implies, as Great Expectations expectations."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from casemix.errors import listing, suggest
from casemix.methods.outcomes import NO, YES, token, tokens
from casemix.study import Study
from casemix.study.intake import Outcome

NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?$"
USUAL_MISSING = 0.2


@dataclass(frozen=True)
class Check:
    """`values` is what the expectation sees: the column, or the form of it that will be analysed."""

    column: str
    rule: str
    remedy: str
    expectation: str
    values: pd.Series | None
    arguments: dict[str, Any] = field(default_factory=dict)
    fatal: bool = True


def checks(study: Study, data: pd.DataFrame, header: list[str]) -> Iterator[Check]:
    uses = list(study.uses(""))
    for column, key in {use.column: use.key for use in uses}.items():
        remedy = f"It is named in {key}.{suggest(column, header) or f' The file has {listing(header, 12)}.'}"
        yield Check(column, "is in the file", remedy, "ExpectColumnToExist", data.get(column))
    for column in dict.fromkeys(use.column for use in uses if use.kind == "number" and use.column in data):
        yield _numbers(data[column], "Correct them, leave them blank, or list the column as categorical.")
    if (column := study.patients.id or "") in data:
        remedy = "Give each patient one row and one id."
        yield Check(column, "is never missing", remedy, "ExpectColumnValuesToNotBeNull", data[column])
        yield Check(column, "is unique", remedy, "ExpectColumnValuesToBeUnique", data[column])
    for name, outcome in study.outcomes.items():
        if outcome.column in data:
            yield from _outcome(name, outcome, tokens(data[outcome.column], outcome.missing), study)
    for column in (*study.covariates.names, study.patients.provider or ""):
        if column in data:
            yield _missingness(data[column], study)
    for column, limits in study.validation.ranges.items():
        if column in data:
            ends = {"at least": limits.min, "at most": limits.max}
            rule = "is " + " and ".join(f"{word} {end:g}" for word, end in ends.items() if end is not None)
            values = pd.to_numeric(data[column], errors="coerce").astype(float)
            arguments = {"min_value": limits.min, "max_value": limits.max}
            remedy = "Correct them, or widen validation.ranges."
            yield Check(column, rule, remedy, "ExpectColumnValuesToBeBetween", values, arguments)
    for column, levels in study.validation.levels.items():
        if column in data:
            remedy = "Correct them, or add them to validation.levels."
            yield _one_of(
                tokens(data[column]), set(map(token, levels)), f"is one of {listing(levels, 12)}", remedy
            )


def _numbers(values: pd.Series, remedy: str) -> Check:
    return Check(
        str(values.name), "holds numbers", remedy, "ExpectColumnValuesToMatchRegex", values, {"regex": NUMBER}
    )


def _one_of(values: pd.Series, allowed: set[str], rule: str, remedy: str) -> Check:
    return Check(
        str(values.name), rule, remedy, "ExpectColumnValuesToBeInSet", values, {"value_set": sorted(allowed)}
    )


def _missingness(values: pd.Series, study: Study) -> Check:
    limit = study.validation.max_missing
    share = USUAL_MISSING if limit is None else limit
    return Check(
        str(values.name),
        f"is missing for at most {100 * share:g}% of patients",
        "Check the extract, or raise validation.max_missing.",
        "ExpectColumnValuesToNotBeNull",
        values,
        {"mostly": max(1 - share - 1e-12, 0.0)},
        fatal=limit is not None,
    )


def _outcome(name: str, outcome: Outcome, values: pd.Series, study: Study) -> Iterator[Check]:
    counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    remedy = (
        f"In [outcomes.{name}], name the event with event = ..., and list other codes in missing = [...]."
    )
    binary_share = counts[counts.index.isin(YES | NO)].sum() / max(counts.sum(), 1)
    if outcome.event is not None:
        allowed = {
            token(outcome.event),
            *[value for value in counts.index if value != token(outcome.event)][:1],
        }
        yield _one_of(values, allowed, f"is the event, {outcome.event}, or one other value", remedy)
    elif outcome.type == "binary" or (outcome.type is None and binary_share > 0.5 and len(counts) <= 4):
        # 0, 1 and a few 9s are far more often a missing code than a measurement.
        remedy += ' If it is a count or a score, set type = "continuous".'
        yield _one_of(values, set(YES | NO), "is 0/1, yes/no or true/false", remedy)
    else:
        yield _numbers(values, f"Correct them. {remedy}")
    yield Check(
        outcome.column,
        "takes more than one value",
        f"Outcome {name!r} is constant or empty, so there is nothing to compare.",
        "ExpectColumnUniqueValueCountToBeBetween",
        values,
        {"min_value": 2},
    )
    yield _missingness(values, study)
