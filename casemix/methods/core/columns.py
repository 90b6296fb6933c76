"""Covariates as columns: an indicator for every level, all centred and scaled by the cohort."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.core.output import Note
from casemix.methods.core.values import factorize, numbers

MISSING = "(missing)"
MAX_LEVELS = 500
MAX_COLUMNS = 2000


@dataclass(frozen=True)
class Column:
    """`level` is None for a number. `mean` and `sd` (divisor n) are the cohort's, in its own units.

    An expanded feature names the covariates that it is made from in `sources`. It is not `portable` if its
    meaning depends on the cohort in a way that its name does not show.
    """

    name: str
    covariate: str
    level: str | None
    mean: float
    sd: float
    sources: tuple[str, ...] = ()
    portable: bool = True


@dataclass(frozen=True)
class Coded:
    """x is (patients, columns). `constant` holds the columns left out because they never vary.

    Features follow the covariates' own columns, and `formulas` computes each from those, by its name.
    The model of the outcome draws the blanks of the covariates in `imputed`, from the `seed`.
    """

    x: np.ndarray
    columns: tuple[Column, ...]
    constant: tuple[Column, ...]
    notes: tuple[Note, ...]
    formulas: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
    imputed: tuple[str, ...] = ()
    seed: int = 0

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def named(self, wanted: Sequence[str], setting: str) -> np.ndarray:
        """A mask of the columns meant by covariate names or column names, with features made from them."""
        known = {name for column in self.columns + self.constant for name in (column.name, column.covariate)}
        for name in wanted:
            if name not in known:
                raise InputError(f"{setting}: {name!r} is not a covariate.{suggest(name, sorted(known))}")
        return np.array([bool({c.name, c.covariate, *c.sources} & {*wanted}) for c in self.columns], bool)

    def covariates(self) -> dict[str, list[Column]]:
        """Each covariate's own columns, whether or not they vary."""
        found: dict[str, list[Column]] = {}
        for column in self.columns + self.constant:
            if not column.sources:
                found.setdefault(column.covariate, []).append(column)
        # A number stands before its indicator of being missing.
        return {name: sorted(own, key=lambda c: c.level is not None) for name, own in found.items()}

    def in_units(self, scaled: np.ndarray) -> np.ndarray:
        return scaled * [c.sd for c in self.columns] + [c.mean for c in self.columns]


def code(data: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str]) -> Coded:
    notes: list[Note] = []
    kept, constant, scaled = [], [], []
    for covariate, level, values in _raw_columns(data, numeric, categorical, notes):
        name = str(covariate) if level is None else f"{covariate}={level}"
        if values.min() == values.max():
            constant.append(Column(name, covariate, level, float(values[0]), 0.0))
            notes.append(Note(f"{covariate} is the same for every patient, so it adjusts nothing."))
            continue
        kept.append(Column(name, covariate, level, float(values.mean()), float(values.std())))
        scaled.append((values - kept[-1].mean) / kept[-1].sd)
        if len(kept) > MAX_COLUMNS:
            raise InputError(
                f"The covariates make over {MAX_COLUMNS:,} columns, the limit. Merge some levels."
            )
    x = np.ascontiguousarray(np.array(scaled).reshape(len(kept), len(data)).T)
    tied = _collinear(x, kept)
    if tied:
        notes.append(
            Note(
                f"These covariates are collinear: {listing(tied, 12)}. "
                "All are balanced, and regressions drop what is redundant."
            )
        )
    return Coded(x, tuple(kept), tuple(constant), tuple(notes))


def _raw_columns(
    data: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str], notes: list[Note]
) -> Iterator[tuple[str, str | None, np.ndarray]]:
    for name in numeric:
        values = numbers(data[name])
        missing = np.isnan(values)
        if not missing.all():
            known = values[~missing]
            # Clipped because the mean of equal values can differ from them by rounding.
            yield name, None, np.where(missing, np.clip(known.mean(), known.min(), known.max()), values)
        if missing.any():
            text = f"Where {name} is missing it takes the cohort's mean, and an indicator marks it."
            notes.append(Note(text, int(missing.sum())))
            yield name, MISSING, missing.astype(float)
    for name in categorical:
        codes, levels = factorize(data[name])
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"Covariate {name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS}. "
                "If it is an identifier, remove it; if it is a measurement, list it as numeric."
            )
        if (codes < 0).any():
            notes.append(
                Note(f"Where {name} is missing, that is a level of its own.", int((codes < 0).sum()))
            )
            levels += [] if MISSING in levels else [MISSING]
            codes = np.where(codes < 0, levels.index(MISSING), codes)
        for k, level in enumerate(levels):
            yield name, level, (codes == k).astype(float)


def _collinear(x: np.ndarray, columns: Sequence[Column]) -> list[str]:
    """Covariates in a linear relation other than the one that a full set of indicators always has."""
    numeric = {column.covariate for column in columns if column.level is None}
    last = {column.covariate: k for k, column in enumerate(columns) if column.covariate not in numeric}
    keep = [k for k, column in enumerate(columns) if last.get(column.covariate) != k]
    if not keep:
        return []
    relations = null_space((x.T @ x)[np.ix_(keep, keep)], rcond=1e-11)
    involved = np.abs(relations).max(axis=1, initial=0.0) > 1e-6
    return list(dict.fromkeys(columns[k].covariate for k, tied in zip(keep, involved, strict=True) if tied))
