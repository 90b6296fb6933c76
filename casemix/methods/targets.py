"""The patients on whom every provider is judged."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from casemix.errors import InputError, listing, suggest
from casemix.methods.cohort import Cohort
from casemix.methods.columns import MISSING, Column
from casemix.methods.notes import Note
from casemix.methods.outcomes import token

SYSTEM = "system"


@dataclass(frozen=True)
class Target:
    """`means` is (columns,), on the cohort's scale. `rows` marks the target's patients, if it has any."""

    name: str
    means: np.ndarray
    rows: np.ndarray | None
    notes: tuple[Note, ...] = ()


def of_system(cohort: Cohort) -> Target:
    return Target(SYSTEM, np.zeros(cohort.x.shape[1]), np.ones(len(cohort.x), bool))


def of_rows(name: str, cohort: Cohort, rows: np.ndarray) -> Target:
    if not rows.any():
        raise InputError(f"Target {name!r} selects none of the analysed patients. Widen its condition.")
    return Target(name, cohort.x[rows].mean(axis=0), rows)


def of_values(name: str, cohort: Cohort, values: Mapping[str, Any]) -> Target:
    """One patient's values. Covariates left out take the cohort's means."""
    coded = cohort.coded
    by_covariate: dict[str, list[Column]] = {}
    for column in coded.columns + coded.constant:
        by_covariate.setdefault(column.covariate, []).append(column)
    wanted: dict[str, float] = {}
    for covariate, value in values.items():
        if covariate not in by_covariate:
            hint = suggest(covariate, by_covariate)
            raise InputError(f"Target {name!r}: {covariate!r} is not a covariate.{hint}")
        wanted |= _column_values(f"Target {name!r}: {covariate}", by_covariate[covariate], value)
    for column in coded.constant:
        if wanted.get(column.name, column.mean) != column.mean:
            raise InputError(
                f"Target {name!r}: {column.covariate} never varies in the cohort, "
                "so the data say nothing about another value."
            )
    means = np.array([(wanted.get(c.name, c.mean) - c.mean) / c.sd for c in coded.columns])
    omitted = [covariate for covariate in by_covariate if covariate not in values]
    text = f"Target {name} takes the cohort's means for {listing(omitted, 20)}."
    return Target(name, means, None, (Note(text),) if omitted else ())


def _column_values(where: str, columns: list[Column], value: Any) -> dict[str, float]:
    if columns[0].level is None:
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{where} must be a number, not {value!r}.")
        return {column.name: 0.0 if column.level == MISSING else float(value) for column in columns}
    levels = [str(column.level) for column in columns]
    matches = [value] if value in levels else [level for level in levels if token(level) == token(value)]
    if len(matches) != 1:
        raise InputError(
            f"{where} has no level {value!r} among analysed patients. It has {listing(levels, 12)}."
        )
    return {column.name: float(column.level == matches[0]) for column in columns}
