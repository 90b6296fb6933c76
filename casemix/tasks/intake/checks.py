"""The checks that a study implies, as Great Expectations expectations."""

import json
from collections.abc import Iterator, Mapping

import pandas as pd

from casemix.errors import listing, suggest
from casemix.methods.core.columns import MAX_LEVELS
from casemix.methods.core.values import token, tokens
from casemix.readers.numbers import NUMBER
from casemix.study import Study
from casemix.tasks.intake.cell_checks import SPREADSHEET_ERROR, cell_checks, repair_formulas
from casemix.tasks.intake.check_builders import (
    between,
    missing,
    missingness,
    not_before,
    one_of,
    present,
    written_as,
)
from casemix.tasks.intake.columns import LONG, Input
from casemix.tasks.intake.expectations import Check
from casemix.tasks.intake.identifiers import identifier_checks
from casemix.tasks.intake.inputs import Column
from casemix.tasks.intake.outcome_checks import outcome_checks

# Totals are exact decimals of 18 digits.
LARGEST_COST = 1e10


def checks(study: Study, role: str, inputs: Mapping[str, Input], period: str | None) -> Iterator[Check]:
    given = inputs[role]
    for name, key in {use.column: use.key for use in study.columns(role)}.items():
        if name not in given.absent and given.spelt_out([name])[0] not in given.columns:
            continue
        header = given.absent[name][1] if name in given.absent else []
        if header and name in study.shared_columns:
            header = header + json.loads(inputs["stays"].files["header"].iloc[0])
        remedy = f"It is named in {key}.{suggest(name, header) or f' The file has {listing(header, 12)}.'}"
        values = None if name in given.absent else given.columns[given.spelt_out([name])[0]].raw[:1]
        yield Check(name, "is in the file", remedy, "ExpectColumnToExist", values)
    for column in given.columns.values():
        if "date" in column.kinds:
            yield written_as(column, "holds dates", r"^\d{4}-\d\d-\d\d$", column.remedy)
        elif "number" in column.kinds:
            other = "give codes as values, prefix or ranges" if role in LONG else "list it as categorical"
            broken = column.text[column.unread].str.fullmatch(SPREADSHEET_ERROR)
            remedy = repair_formulas(role) if broken.any() else column.remedy
            remedy = remedy or (
                f"Correct them, leave them blank, list them in {role}.missing, give them numbers in "
                f"{role}.recode, or {other}."
            )
            yield written_as(column, "holds numbers", NUMBER, remedy)
    yield from cell_checks(study, given)
    yield from identifier_checks(study, role, inputs, period)
    columns = given.columns
    if role == "patients":
        yield from patient_checks(study, columns)
    if role == "enrolment" and study.enrolment:
        yield from not_before(columns, study.enrolment.end, study.enrolment.start)
        yield from (missing(c.text, 0.0, False) for c in present(columns, [study.enrolment.start]))
    if cost_column := getattr(study.sources[role], "cost", None):
        for cost in present(columns, given.spelt_out([cost_column])):
            yield between(cost.typed, -LARGEST_COST, LARGEST_COST, "Check that it is the column of amounts.")
    # With [stays] and no file of providers, each is described by a summary of its episodes.
    if study.characteristics and role == study.provider_ids[0] != "stays":
        yield from _providers(study, columns)


def patient_checks(study: Study, columns: Mapping[str, Column]) -> Iterator[Check]:
    """For those of the columns of an analysed row that are given."""
    patients = study.patients
    for name, outcome in study.outcomes.items():
        yield from outcome_checks(name, outcome, columns, study)
    for column in present(
        columns, [*study.covariates.names, patients.provider, patients.index_date, patients.birth_date]
    ):
        yield missingness(column.text, study, column.advice)
    yield from map(_few_levels, present(columns, study.covariates.categorical))
    yield from not_before(columns, patients.death_date, patients.index_date)
    for later in (patients.index_date, patients.death_date):
        yield from not_before(columns, later, patients.birth_date)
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
