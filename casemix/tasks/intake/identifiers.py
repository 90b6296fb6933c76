"""Checks on identifiers and codes. What a spreadsheet has damaged is reported, never repaired."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from casemix.common.conditions import Where
from casemix.methods.core.matching import matches
from casemix.methods.core.values import level_key
from casemix.study import Study
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.expectations import Check, none_of, suspects
from casemix.tasks.intake.inputs import locate

AS_TEXT = "Export the file again with this column as text."


def identifier_checks(
    study: Study, role: str, inputs: Mapping[str, Input], period: str | None
) -> Iterator[Check]:
    def ids(source: str, column: str | None) -> pd.Series | None:
        columns = inputs[source].columns
        return columns[column].text if column in columns else None

    yield from (_whole_ids(c.text) for c in inputs[role].columns.values() if "identifier" in c.kinds)
    treating = "stays" if study.stays else "claims" if study.attributes else "patients"
    if role == treating and (providers := ids(role, getattr(study, role).provider)) is not None:
        yield _no_twins(providers)
        if "providers" in inputs and (listed := ids("providers", study.provider_id)) is not None:
            yield from _joins(providers, listed, inputs["providers"].name)
    if role in ("claims", "enrolment", "stays"):
        source = getattr(study, role)
        keys, registry = ids(role, source.patient), ids("patients", study.patients.id)
        if keys is not None and registry is not None:
            yield from _joins(keys, registry, inputs["patients"].name)
    for _, where in study.conditions(role):
        yield from _codes(where, inputs[role])
    if role == "patients" and study.patients.id in inputs[role].columns:
        yield from _patient_ids(study, inputs[role], period)


def _whole_ids(ids: pd.Series) -> Check:
    remedy, regex = f"A spreadsheet has rounded these ids. {AS_TEXT}", {"regex": r"^\d[.,]\d+[eE]\+\d+$"}
    values = suspects(ids, lambda: ids.str.contains("+", regex=False).fillna(False))
    return Check(str(ids.name), "holds whole ids", remedy, "ExpectColumnValuesToNotMatchRegex", values, regex)


def _patient_ids(study: Study, given: Input, period: str | None) -> Iterator[Check]:
    name = study.patients.id or ""
    column = given.columns[name]
    ids = column.text
    # A patient may come back in another year, or with another diagnosis.
    if not study.stays and not (ids.notna().all() and ids.is_unique):
        ids = ids[_candidates(study, given, period)]
    remedy = column.advice or "Give each patient an id."
    yield Check(name, "is never missing", remedy, "ExpectColumnValuesToNotBeNull", ids)
    if study.merges_patients:
        return
    remedy = (
        "If a patient has a row for each form or year, set merge_rows = true in [patients]. If each row is "
        f'an operation to analyse, write patient = "{name}" in place of id. Or remove the extra rows.'
    )
    yield Check(name, "is unique", remedy, "ExpectColumnValuesToBeUnique", ids)


def _candidates(study: Study, given: Input, period: str | None) -> np.ndarray:
    """The rows in the period that meet the conditions, as far as the file's own columns can tell."""
    where = {
        n: each for n, each in study.eligibility.where.items() if given.spelt_out([n])[0] in given.columns
    }
    met = matches(given.frame(where), where)
    if (period or study.periods) and study.period_column in given.columns:
        dates = given.columns[study.period_column or ""].typed.to_numpy()
        met &= study.calendar.span(period, dates).holds(dates)
    return met


def _joins(keys: pd.Series, known: pd.Series, other: str) -> Iterator[Check]:
    joined = locate(keys, known) >= 0
    strays = keys[~joined].dropna()
    # Respelling a million ids is wasted when every key has joined.
    known = known if len(strays) else known[:0]
    stripped = strays[locate(strays.str.lstrip("0"), known.str.lstrip("0")) >= 0]
    remedy = f"These match only without their leading zeros, which a spreadsheet strips. {AS_TEXT}"
    yield none_of(stripped, f"has the same leading zeros as {other}", remedy, True)
    # Encrypted ids can differ only in case and be different people.
    recased = strays[locate(strays.str.lower(), known.str.lower()) >= 0]
    remedy = "Ids are matched exactly. If these are the same, write them alike in both files."
    yield none_of(recased, f"has the same letter case as {other}", remedy, len(recased) > joined.sum())


def _no_twins(providers: pd.Series) -> Check:
    distinct = providers.dropna().drop_duplicates()
    twins = distinct[distinct.map(level_key).astype(str).str.lstrip("0").duplicated(keep=False)]
    rule = "has no ids that differ only in letter case or width, a last full stop or leading zeros"
    remedy = "They are treated as different providers. If they are the same, write them alike."
    return none_of(twins, rule, remedy, False)


def _codes(where: Where, given: Input) -> Iterator[Check]:
    for name, condition in where.items():
        listed = [
            code.lower() for code in (*(condition.values or ()), *condition.exclude) if isinstance(code, str)
        ]
        for column in (each for each in given.spelt_out([name]) if listed and each in given.columns):
            codes = given.columns[column].text.str.lower()
            near = codes.str.lstrip("0").isin([code.lstrip("0") for code in listed]) & ~codes.isin(listed)
            remedy = (
                "Codes in quotes are matched as text, so these do not match. List them too if they should."
            )
            if near.any() or column == name:
                yield none_of(codes[near], "has the same leading zeros as the listed codes", remedy, False)
