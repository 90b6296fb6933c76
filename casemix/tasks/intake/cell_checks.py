"""Checks for cells that can be read and still cannot be right: errors, stray dates and conflicts."""

from collections.abc import Iterator

import numpy as np

from casemix.study import Study
from casemix.tasks.intake.check_builders import none_of
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.expectations import Check
from casemix.tasks.intake.inputs import Column

SPREADSHEET_ERROR = r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|SPILL!|CALC!|UNCALCULATED!|####+)|Err:5\d\d"
# Dates that are this many years from all the others belong to another century.
FAR_YEARS = 80


def cell_checks(study: Study, given: Input) -> Iterator[Check]:
    """Only those that find something, as a wide file would otherwise add hundreds."""
    for name, column in given.columns.items():
        # Among numbers and dates, an error cell already fails as what cannot be read.
        errors = column.text[column.text.str.startswith(("#", "Err:")).fillna(False) & ~column.unread]
        if len(errors := errors[errors.str.fullmatch(SPREADSHEET_ERROR)]):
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


def _far_dates(study: Study, role: str, name: str, column: Column) -> Iterator[Check]:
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
