"""Checks for identifiers and codes that a spreadsheet has damaged. They are reported, never repaired."""

from collections.abc import Iterator, Mapping

import pandas as pd

from casemix.conditions import Where
from casemix.study import Study
from casemix.tasks.intake.expectations import Check
from casemix.tasks.intake.inputs import Input, locate

AS_TEXT = "Export the file again with this column as text."


def identifier_checks(study: Study, role: str, inputs: Mapping[str, Input]) -> Iterator[Check]:
    def ids(source: str, column: str | None) -> pd.Series | None:
        columns = inputs[source].columns
        return columns[column].text if column in columns else None

    for name, column in inputs[role].columns.items():
        if "identifier" in column.kinds:
            remedy = f"A spreadsheet has rounded these ids. {AS_TEXT}"
            regex = {"regex": r"^\d[.,]\d+[eE]\+\d+$"}
            yield Check(
                name, "holds whole ids", remedy, "ExpectColumnValuesToNotMatchRegex", column.text, regex
            )
    treating = ("claims", study.claims.provider) if study.claims else ("patients", study.patients.provider)
    if role == treating[0] and (providers := ids(*treating)) is not None:
        yield _no_twins(providers)
        if "providers" in inputs and (listed := ids("providers", study.provider_id)) is not None:
            yield from _joins(providers, listed, inputs["providers"].name)
    if role in ("claims", "enrolment"):
        source = getattr(study, role)
        keys, registry = ids(role, source.patient), ids("patients", study.patients.id)
        if keys is not None and registry is not None:
            yield from _joins(keys, registry, inputs["patients"].name)
        yield from _codes(source.where, inputs[role])
    if role == "patients":
        yield from _codes(study.eligibility.where, inputs[role])


def _none_of(suspects: pd.Series, rule: str, remedy: str, fatal: bool) -> Check:
    """The expectation sees only the suspects, since a set of a million ids would be copied many times."""
    return Check(str(suspects.name), rule, remedy, "ExpectColumnValuesToBeNull", suspects, fatal=fatal)


def _joins(keys: pd.Series, known: pd.Series, other: str) -> Iterator[Check]:
    joined = locate(keys, known) >= 0
    strays = keys[~joined].dropna()
    # Respelling a million ids is wasted when every key has joined.
    known = known if len(strays) else known[:0]
    stripped = strays[locate(strays.str.lstrip("0"), known.str.lstrip("0")) >= 0]
    remedy = f"These match only without their leading zeros, which a spreadsheet strips. {AS_TEXT}"
    yield _none_of(stripped, f"has the same leading zeros as {other}", remedy, True)
    # Encrypted ids can differ only in case and be different people.
    recased = strays[locate(strays.str.lower(), known.str.lower()) >= 0]
    remedy = "Ids are matched exactly. If these are the same, write them alike in both files."
    yield _none_of(recased, f"has the same letter case as {other}", remedy, len(recased) > joined.sum())


def _no_twins(providers: pd.Series) -> Check:
    distinct = providers.dropna().drop_duplicates()
    twins = distinct[distinct.str.lower().str.lstrip("0").duplicated(keep=False)]
    remedy = "They are treated as different providers. If they are the same, write them alike."
    return _none_of(twins, "has no ids that differ only in letter case or leading zeros", remedy, False)


def _codes(where: Where, given: Input) -> Iterator[Check]:
    for name, condition in where.items():
        listed = [
            code.lower() for code in (*(condition.values or ()), *condition.exclude) if isinstance(code, str)
        ]
        if listed and name in given.columns:
            codes = given.columns[name].text.str.lower()
            near = codes.str.lstrip("0").isin([code.lstrip("0") for code in listed]) & ~codes.isin(listed)
            remedy = (
                "Codes in quotes are matched as text, so these do not match. List them too if they should."
            )
            yield _none_of(codes[near], "has the same leading zeros as the listed codes", remedy, False)
