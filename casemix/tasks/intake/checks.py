"""The checks that a study implies for its files' columns, cells and outcomes."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.common.conditions import Condition
from casemix.common.errors import listing, suggest
from casemix.methods.core.columns import MAX_LEVELS
from casemix.methods.core.matching import matches
from casemix.methods.core.outcome import meant_as_yes_no
from casemix.methods.core.values import NO, YES, token, tokens
from casemix.readers.cells import NUMBER
from casemix.study import Study
from casemix.study.outcomes import OutcomeSettings
from casemix.tasks.intake.columns import LONG, Input, InputColumn
from casemix.tasks.intake.expectations import (
    Check,
    between,
    missing,
    missingness,
    none_of,
    not_before,
    one_of,
    present,
    written_as,
)
from casemix.tasks.intake.identifiers import identifier_checks

SPREADSHEET_ERROR = r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|SPILL!|CALC!|UNCALCULATED!|####+)|Err:5\d\d"
# Dates that are this many years from all the others belong to another century.
FAR_YEARS = 80


def cell_checks(study: Study, given: Input) -> Iterator[Check]:
    """Only those that find something, as a wide file would otherwise add hundreds."""
    for name, column in given.columns.items():
        # Among numbers and dates, an error cell already fails as what cannot be read.
        errors = column.text[column.text.str.startswith(("#", "Err:")).fillna(False) & ~column.unread]
        errors = errors[errors.str.fullmatch(SPREADSHEET_ERROR)]
        if len(errors):
            yield none_of(errors, "holds no spreadsheet errors", repair_formulas(given.role), True)
        if column.conflicts is not None and len(column.conflicts):
            remedy = (
                "The patient's rows disagree. Correct them, or say which value to take, as in "
                f'take = {{ "{name}" = "first" }} in [patients], or "last", "min" or "max".'
            )
            yield none_of(column.text[column.conflicts], "has one value a patient", remedy, True)
        # Spans of cover often run from 1900 or until 2999, and mean it.
        if "date" in column.kinds and "birth" not in column.kinds and given.role != "enrolment":
            yield from _far_dates(study, given.role, name, column)


def repair_formulas(role: str) -> str:
    return f"Repair the formulas and save the workbook, or list the errors in {role}.missing."


def _far_dates(study: Study, role: str, name: str, column: InputColumn) -> Iterator[Check]:
    years = column.typed.dt.year
    present = np.sort(years.dropna().unique())
    starts = present[1:][np.diff(present) >= FAR_YEARS]
    if not len(starts):
        return
    eras = np.where(years.isna(), -1, np.searchsorted(starts, years, "right"))
    sizes = np.bincount(eras[eras >= 0], column.rows[eras >= 0])
    # In a column of deaths, a far date that stands for "alive" may be the commonest.
    usual = 0 if "death" in column.kinds and (years[eras == 0] > 1930).any() else sizes.argmax()
    far = (eras >= 0) & (eras != usual)
    # A late date for "not yet", or a claim outside every window, does no harm to the result.
    open_ended = (
        name in (study.patients.death_date, study.patients.follow_up_date) and eras[far].min() > usual
    )
    harmless = (role != "patients" or open_ended) and years[far].max() < 2200
    remedy = (
        f"Correct them. If they are codes, list them in {role}.missing if the date is unknown, "
        f"or in {role}.blank if there is none."
    )
    yield none_of(column.text[far], "holds no date a century from the rest", remedy, not harmless)


def outcome_checks(
    name: str, outcome: OutcomeSettings, columns: Mapping[str, InputColumn], study: Study
) -> Iterator[Check]:
    for column in present(columns, [outcome.time, outcome.exposure]):
        yield between(column.typed, 0, None, "Correct them, or leave them blank.")
        yield missingness(column.text, study, column.advice)
    for column in present(columns, [outcome.column]):
        values = tokens(column.text, outcome.missing)
        yield from _values(name, outcome, column, values)
        # Patients who all have the event can still differ in when, or in their exposure.
        # Among several outcomes, the stage `cohort` sets a constant one aside and lets the others run.
        if outcome.time is None and outcome.exposure is None and len(study.outcomes) == 1:
            yield Check(
                str(values.name),
                "takes more than one value",
                f"Outcome {name!r} is constant or empty, so there is nothing to compare.",
                "ExpectColumnUniqueValueCountToBeBetween",
                values,
                {"min_value": 2},
            )
        advice = f"Check the extract. If it applies only to some patients, give where in [outcomes.{name}]."
        yield missingness(values, study, "" if outcome.where else advice)


def _values(name: str, outcome: OutcomeSettings, column: InputColumn, values: pd.Series) -> Iterator[Check]:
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
    cost_column = getattr(study.sources[role], "cost", None)
    if cost_column:
        for cost in present(columns, given.spelt_out([cost_column])):
            yield between(cost.typed, -LARGEST_COST, LARGEST_COST, "Check that it is the column of amounts.")
    # With [stays] and no file of providers, each is described by a summary of its episodes.
    if study.characteristics and role == study.provider_ids[0] != "stays":
        yield from _providers(study, columns)


def _where_it_applies(
    outcome: OutcomeSettings, columns: Mapping[str, InputColumn]
) -> Mapping[str, InputColumn]:
    """A condition on a column that is worked out later cannot be used yet, and is passed over."""
    where = {name: condition for name, condition in outcome.where.items() if name in columns}
    if not where or len({len(column.text) for column in columns.values()}) > 1:
        return columns
    rows = matches(pd.DataFrame({name: columns[name].typed for name in where}), where)
    return {name: column.among(rows) for name, column in columns.items()} if rows.any() else {}


def patient_checks(study: Study, columns: Mapping[str, InputColumn]) -> Iterator[Check]:
    """For those of the columns of an analysed row that are given."""
    patients = study.patients
    for name, outcome in study.outcomes.items():
        own = _where_it_applies(outcome, columns)
        yield from outcome_checks(name, outcome, own, study)
        for column in present(own, outcome.covariates.names if outcome.covariates else ()):
            if column.text.name not in study.covariates.names:
                yield missingness(column.text, study, column.advice)
    for column in present(
        columns, [*study.covariates.names, patients.provider, patients.index_date, patients.birth_date]
    ):
        yield missingness(column.text, study, column.advice)
    yield from map(_few_levels, present(columns, study.all_covariates.categorical))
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


def _providers(study: Study, columns: Mapping[str, InputColumn]) -> Iterator[Check]:
    described = dict.fromkeys(use.column for use in study.characteristics if use.kind != "identifier")
    for ids in present(columns, [study.provider_id]):
        for name in (name for name in described if name in columns):
            pairs = pd.DataFrame({"id": ids.text, "value": columns[name].typed}).dropna().drop_duplicates()
            remedy = "Give each provider one value."
            yield Check(name, "has one value a provider", remedy, "ExpectColumnValuesToBeUnique", pairs["id"])
    yield from map(_few_levels, present(columns, study.providers.categorical if study.providers else ()))


def _few_levels(column: InputColumn) -> Check:
    return Check(
        str(column.text.name),
        f"has at most {MAX_LEVELS} levels",
        "That is the limit. If it is an identifier, remove it; if it is a measurement, list it as numeric.",
        "ExpectColumnUniqueValueCountToBeBetween",
        column.text,
        {"max_value": MAX_LEVELS},
    )
