"""Covariates that the study works out, and does not read: age, and the columns of [comorbidity]."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.errors import InputError, listing, suggest
from casemix.methods.core import Note
from casemix.methods.core.matching import code_warnings
from casemix.methods.core.values import label
from casemix.readers.cells import TEXT
from casemix.study.intake import AGE
from casemix.tasks.context import Context
from casemix.tasks.intake.checks import patient_checks
from casemix.tasks.intake.inputs import Column, Input
from casemix.tasks.intake.validate import apply_checks


def completed_years(born: np.ndarray, on: np.ndarray) -> np.ndarray:
    """NaN where either date is missing. Someone born on 29 February turns a year older on 1 March."""

    def as_number(dates: np.ndarray) -> np.ndarray:
        codes, days = pd.factorize(dates)
        days = pd.DatetimeIndex(days)
        return np.append(days.year * 10_000.0 + days.month * 100 + days.day, np.nan)[codes]

    return np.floor((as_number(on) - as_number(born)) / 10_000)


def with_derived(context: Context, given: Input, derived: Mapping[str, np.ndarray]) -> Input:
    """The input with those of the derived columns that the study uses, which are checked like any other."""
    study, kinds = context.study, dict[str, set[str]]()
    for use in (use for use in study.patient_uses if study.derives(use.column)):
        if use.column not in derived:
            hint = suggest(use.column, derived) or f" There are {listing(list(derived), 60)}."
            raise InputError(f"{use.key} names {use.column!r}, which [comorbidity] does not give.{hint}")
        kinds.setdefault(use.column, set()).add(use.kind)
    if study.patients.birth_date and AGE not in kinds:
        context.note([_unused("patients.birth_date", AGE)])
    if study.comorbidity and not kinds.keys() - {AGE}:
        context.note([_unused("[comorbidity]", study.comorbidity.index[0])])
    columns = {name: _column(name, derived[name], each) for name, each in kinds.items()}
    given = replace(given, columns=given.columns | columns)
    limited = {
        name: c for name, c in columns.items() if name in study.validation.ranges | study.validation.levels
    }
    if limited and (problems := apply_checks(context, given, list(patient_checks(study, limited)))):
        raise InputError("\n".join(problems))
    for name, condition in study.eligibility.where.items():
        if name in columns and (condition.lists_codes or condition.exclude):
            context.note(code_warnings(given.counts(name), name, condition, "eligibility.where"))
    return given


def _unused(source: str, name: str) -> Note:
    text = f"{source} gives the covariate {name}, but results are not adjusted for it."
    return Note(f"{text} List it in covariates.numeric.", warning=True)


def _column(name: str, values: np.ndarray, kinds: set[str]) -> Column:
    places, distinct = pd.factorize(values, use_na_sentinel=False)
    text = pd.Series([None if np.isnan(each) else label(each) for each in distinct], dtype=TEXT, name=name)
    nothing = pd.Series(False, text.index)
    return Column(text, text, nothing, nothing, None, np.bincount(places), kinds).take(places)
