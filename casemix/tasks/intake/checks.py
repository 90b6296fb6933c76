"""The checks that a study implies, as Great Expectations expectations."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from casemix.errors import listing, suggest
from casemix.methods.core.columns import MAX_LEVELS
from casemix.methods.core.outcome import meant_as_yes_no
from casemix.methods.core.values import NO, YES, token, tokens
from casemix.readers.numbers import NUMBER
from casemix.study import Study
from casemix.study.outcomes import Outcome
from casemix.tasks.intake.cell_checks import cell_checks
from casemix.tasks.intake.check_builders import (
    between,
    missing,
    missingness,
    not_before,
    one_of,
    present,
    written_as,
)
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.expectations import Check
from casemix.tasks.intake.identifiers import identifier_checks
from casemix.tasks.intake.inputs import Column

# Totals are exact decimals of 18 digits.
LARGEST_COST = 1e10


def checks(study: Study, role: str, inputs: Mapping[str, Input], period: str | None) -> Iterator[Check]:
    given = inputs[role]
    for name, key in {use.column: use.key for use in study.columns(role)}.items():
        header = given.absent[name][1] if name in given.absent else []
        remedy = f"It is named in {key}.{suggest(name, header) or f' The file has {listing(header, 12)}.'}"
        values = None if name in given.absent else given.columns[given.spelt_out([name])[0]].raw[:1]
        yield Check(name, "is in the file", remedy, "ExpectColumnToExist", values)
    for column in given.columns.values():
        if "date" in column.kinds:
            yield written_as(column, "holds dates", r"^\d{4}-\d\d-\d\d$", column.remedy)
        elif "number" in column.kinds:
            other = "give codes as values, prefix or ranges" if role == "claims" else "list it as categorical"
            remedy = column.remedy or (
                f"Correct them, leave them blank, list them in {role}.missing, give them numbers in "
                f"{role}.recode, or {other}."
            )
            yield written_as(column, "holds numbers", NUMBER, remedy)
    yield from cell_checks(study, given)
    yield from identifier_checks(study, role, inputs, period)
    columns = given.columns
    if role == "patients":
        yield from _patients(study, columns)
    if role == "enrolment" and study.enrolment:
        yield from not_before(columns, study.enrolment.end, study.enrolment.start)
        yield from (missing(c.text, 0.0, False) for c in present(columns, [study.enrolment.start]))
    if role == "claims" and study.claims:
        for cost in present(columns, [study.claims.cost]):
            yield between(cost.typed, -LARGEST_COST, LARGEST_COST, "Check that it is the column of amounts.")
    if study.characteristics and role == ("providers" if "providers" in inputs else "patients"):
        yield from _providers(study, columns)


def _patients(study: Study, columns: Mapping[str, Column]) -> Iterator[Check]:
    patients = study.patients
    for name, outcome in study.outcomes.items():
        for column in present(columns, [outcome.column]):
            yield from _outcome(name, outcome, column, study)
    for column in present(columns, [*study.covariates.names, patients.provider, patients.index_date]):
        yield missingness(column.text, study, column.advice)
    yield from map(_few_levels, present(columns, study.covariates.categorical))
    yield from not_before(columns, patients.death_date, patients.index_date)
    for name, limits in study.validation.ranges.items():
        for column in present(columns, [name]):
            yield between(column.typed, limits.min, limits.max, "Correct them, or widen validation.ranges.")
    for name, levels in study.validation.levels.items():
        for column in present(columns, [name]):
            rule, remedy = (
                f"is one of {listing(levels, 12)}",
                "Correct them, or add them to validation.levels.",
            )
            yield one_of(tokens(column.text), set(map(token, levels)), rule, remedy)


def _providers(study: Study, columns: Mapping[str, Column]) -> Iterator[Check]:
    described = dict.fromkeys(use.column for use in study.characteristics if use.kind != "identifier")
    for ids in present(columns, [study.provider_id]):
        for name in (name for name in described if name in columns):
            pairs = pd.DataFrame({"id": ids.text, "value": columns[name].typed}).dropna().drop_duplicates()
            remedy = "Give each provider one value."
            yield Check(name, "has one value a provider", remedy, "ExpectColumnValuesToBeUnique", pairs["id"])
    yield from map(_few_levels, present(columns, study.providers.categorical if study.providers else ()))


def _few_levels(column: Column) -> Check:
    return Check(
        str(column.text.name),
        f"has at most {MAX_LEVELS} levels",
        "That is the limit. If it is an identifier, remove it; if it is a measurement, list it as numeric.",
        "ExpectColumnUniqueValueCountToBeBetween",
        column.text,
        {"max_value": MAX_LEVELS},
    )


def _outcome(name: str, outcome: Outcome, column: Column, study: Study) -> Iterator[Check]:
    values = tokens(column.text, outcome.missing)
    counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    remedy = (
        f"In [outcomes.{name}], name the event with event = ..., and list other codes in missing = [...]."
    )
    if outcome.event is not None:
        others = [value for value in counts.index if value != token(outcome.event)]
        rule = f"is the event, {outcome.event}, or one other value"
        yield one_of(values, {token(outcome.event), *others[:1]}, rule, remedy)
    elif meant_as_yes_no(counts, outcome.type):
        remedy += ' If it is a count or a score, set type = "continuous".'
        yield one_of(values, set(YES | NO), "is 0/1, yes/no or true/false", remedy)
    else:
        measured = replace(column, text=values, unread=column.unread & values.notna())
        yield written_as(measured, "holds numbers", NUMBER, column.remedy or f"Correct them. {remedy}")
    yield Check(
        str(values.name),
        "takes more than one value",
        f"Outcome {name!r} is constant or empty, so there is nothing to compare.",
        "ExpectColumnUniqueValueCountToBeBetween",
        values,
        {"min_value": 2},
    )
    yield missingness(values, study)
