"""The checks that a study implies, as Great Expectations expectations."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import pandas as pd

from casemix.errors import listing, suggest
from casemix.methods.core.columns import MAX_LEVELS
from casemix.methods.core.outcome import meant_as_yes_no
from casemix.methods.core.values import NO, YES, token, tokens
from casemix.readers.numbers import NUMBER
from casemix.study import Study
from casemix.study.outcomes import Outcome
from casemix.tasks.intake.expectations import Check
from casemix.tasks.intake.identifiers import identifier_checks
from casemix.tasks.intake.inputs import Column, Input

USUAL_MISSING = 0.2
# Totals are exact decimals of 18 digits.
LARGEST_COST = 1e10


def checks(study: Study, role: str, inputs: Mapping[str, Input]) -> Iterator[Check]:
    given = inputs[role]
    for name, key in {use.column: use.key for use in study.columns(role)}.items():
        header = given.absent[name][1] if name in given.absent else []
        remedy = f"It is named in {key}.{suggest(name, header) or f' The file has {listing(header, 12)}.'}"
        values = None if name in given.absent else given.columns[name].raw[:1]
        yield Check(name, "is in the file", remedy, "ExpectColumnToExist", values)
    for column in given.columns.values():
        if "date" in column.kinds:
            yield _written_as(column, "holds dates", r"^\d{4}-\d\d-\d\d$", column.remedy)
        elif "number" in column.kinds:
            other = "give codes as values, prefix or ranges" if role == "claims" else "list it as categorical"
            remedy = column.remedy or f"Correct them, leave them blank, or {other}."
            yield _written_as(column, "holds numbers", NUMBER, remedy)
    yield from identifier_checks(study, role, inputs)
    columns = given.columns
    if role == "patients":
        yield from _patients(study, columns)
    if role == "enrolment" and study.enrolment:
        yield from _not_before(columns, study.enrolment.end, study.enrolment.start)
        yield from (_missing(c.text, 0.0, False) for c in _present(columns, [study.enrolment.start]))
    if role == "claims" and study.claims:
        for cost in _present(columns, [study.claims.cost]):
            yield _between(cost.typed, -LARGEST_COST, LARGEST_COST, "Check that it is the column of amounts.")
    if study.characteristics and role == ("providers" if "providers" in inputs else "patients"):
        yield from _providers(study, columns)


def _present(columns: Mapping[str, Column], names: Iterable[str | None]) -> list[Column]:
    return [columns[name] for name in names if name and name in columns]


def _patients(study: Study, columns: Mapping[str, Column]) -> Iterator[Check]:
    patients = study.patients
    for ids in (column.text for column in _present(columns, [patients.id])):
        remedy = "Give each patient one row and one id."
        yield Check(str(ids.name), "is never missing", remedy, "ExpectColumnValuesToNotBeNull", ids)
        yield Check(str(ids.name), "is unique", remedy, "ExpectColumnValuesToBeUnique", ids)
    for name, outcome in study.outcomes.items():
        for column in _present(columns, [outcome.column]):
            yield from _outcome(name, outcome, column, study)
    for column in _present(columns, [*study.covariates.names, patients.provider, patients.index_date]):
        yield _missingness(column.text, study)
    yield from map(_few_levels, _present(columns, study.covariates.categorical))
    yield from _not_before(columns, patients.death_date, patients.index_date)
    for name, limits in study.validation.ranges.items():
        for column in _present(columns, [name]):
            yield _between(column.typed, limits.min, limits.max, "Correct them, or widen validation.ranges.")
    for name, levels in study.validation.levels.items():
        for column in _present(columns, [name]):
            rule, remedy = (
                f"is one of {listing(levels, 12)}",
                "Correct them, or add them to validation.levels.",
            )
            yield _one_of(tokens(column.text), set(map(token, levels)), rule, remedy)


def _providers(study: Study, columns: Mapping[str, Column]) -> Iterator[Check]:
    described = dict.fromkeys(use.column for use in study.characteristics if use.kind != "identifier")
    for ids in _present(columns, [study.provider_id]):
        for name in (name for name in described if name in columns):
            pairs = pd.DataFrame({"id": ids.text, "value": columns[name].typed}).dropna().drop_duplicates()
            remedy = "Give each provider one value."
            yield Check(name, "has one value a provider", remedy, "ExpectColumnValuesToBeUnique", pairs["id"])
    yield from map(_few_levels, _present(columns, study.providers.categorical if study.providers else ()))


def _written_as(column: Column, rule: str, regex: str, remedy: str) -> Check:
    # What could not be read may still look right, as 2015-02-30 does.
    values = column.text.mask(column.unread, "?")
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToMatchRegex", values, {"regex": regex})


def _one_of(values: pd.Series, allowed: set[str], rule: str, remedy: str) -> Check:
    arguments = {"value_set": sorted(allowed)}
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToBeInSet", values, arguments)


def _between(values: pd.Series, low: float | None, high: float | None, remedy: str) -> Check:
    ends = {"at least": low, "at most": high}
    rule = "is " + " and ".join(f"{word} {end:g}" for word, end in ends.items() if end is not None)
    arguments = {"min_value": low, "max_value": high}
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToBeBetween", values, arguments)


def _not_before(columns: Mapping[str, Column], later: str | None, earlier: str | None) -> Iterator[Check]:
    if later and earlier and later in columns and earlier in columns:
        days = (columns[later].typed - columns[earlier].typed).dt.days
        rule, remedy = f"is not before {earlier}", "Correct one of the two dates, or remove the row."
        yield Check(later, rule, remedy, "ExpectColumnValuesToBeBetween", days, {"min_value": 0})


def _few_levels(column: Column) -> Check:
    return Check(
        str(column.text.name),
        f"has at most {MAX_LEVELS} levels",
        "That is the limit. If it is an identifier, remove it; if it is a measurement, list it as numeric.",
        "ExpectColumnUniqueValueCountToBeBetween",
        column.text,
        {"max_value": MAX_LEVELS},
    )


def _missingness(values: pd.Series, study: Study) -> Check:
    limit = study.validation.max_missing
    return _missing(values, USUAL_MISSING if limit is None else limit, limit is not None)


def _missing(values: pd.Series, share: float, fatal: bool) -> Check:
    return Check(
        str(values.name),
        f"is missing for at most {100 * share:g}% of patients" if share else "is never missing",
        "Check the extract, or raise validation.max_missing." if fatal else "Check the extract.",
        "ExpectColumnValuesToNotBeNull",
        values,
        {"mostly": max(1 - share - 1e-12, 0.0)},
        fatal,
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
        yield _one_of(values, {token(outcome.event), *others[:1]}, rule, remedy)
    elif meant_as_yes_no(counts, outcome.type):
        remedy += ' If it is a count or a score, set type = "continuous".'
        yield _one_of(values, set(YES | NO), "is 0/1, yes/no or true/false", remedy)
    else:
        measured = replace(column, text=values, unread=column.unread & values.notna())
        yield _written_as(measured, "holds numbers", NUMBER, column.remedy or f"Correct them. {remedy}")
    yield Check(
        str(values.name),
        "takes more than one value",
        f"Outcome {name!r} is constant or empty, so there is nothing to compare.",
        "ExpectColumnUniqueValueCountToBeBetween",
        values,
        {"min_value": 2},
    )
    yield _missingness(values, study)
