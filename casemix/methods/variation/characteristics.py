"""Providers' characteristics as a regression's columns, and the changes whose effect is reported."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.optimize import linprog

from casemix.common.errors import InputError, count, listing
from casemix.methods.core import Note
from casemix.methods.core.values import factorize, numbers

# Fewer providers than this beyond the coefficients leave tau to its prior.
MIN_SPARE = 3


@dataclass(frozen=True)
class Contrast:
    """Every provider's `columns` set first to `low` and then to `high`.

    A number goes from its 2.5th to its 97.5th percentile. A level is set against the usual mix of the others,
    so that no level is a reference. `providers` counts those with the level, or with a known number.
    """

    characteristic: str
    level: str | None
    providers: int
    columns: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class CharacteristicColumns:
    """raw         (providers, columns) in the characteristics' own units
    x           (providers, rank) a column of ones, then uncorrelated combinations of unit variance
    mapping     (columns, rank) the change in x for a change in raw
    identified  (contrasts,) false where the change cannot be told from one in other characteristics
    """

    raw: np.ndarray
    x: np.ndarray
    mapping: np.ndarray
    contrasts: tuple[Contrast, ...]
    identified: np.ndarray
    notes: tuple[Note, ...]

    def ends(self, contrast: Contrast) -> tuple[np.ndarray, np.ndarray]:
        """x with the characteristic low for every provider, and high."""
        own, mapping = self.raw[:, contrast.columns], self.mapping[contrast.columns]
        return self.x + (contrast.low - own) @ mapping, self.x + (contrast.high - own) @ mapping

    def direction(self, contrast: Contrast) -> np.ndarray:
        return (contrast.high - contrast.low) @ self.mapping[contrast.columns]


def design_of(
    table: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str]
) -> CharacteristicColumns:
    columns: list[np.ndarray] = []
    contrasts: list[Contrast] = []
    notes = []
    for name in (*numeric, *categorical):
        values, levels = _columns(table[name], name in categorical)
        missing = np.isnan(values[:, 0])
        known = values[~missing]
        if not len(known) or (known == known[0]).all():
            notes.append(Note(f"{name} does not vary among the providers compared, so it is left out."))
            continue
        contrasts += _contrasts(name, known, levels, len(columns))
        columns += list(np.where(missing[:, None], known.mean(axis=0), values).T)
        if missing.any():
            columns.append(missing.astype(float))
            whom = count(int(missing.sum()), "provider")
            notes.append(Note(f"{name} is missing for {whom}. It takes the mean, and an indicator marks it."))
    if not contrasts:
        raise InputError("No characteristic varies among the providers compared. Name one that does.")
    raw = np.column_stack(columns)
    sd, root = raw.std(axis=0), np.sqrt(len(raw))
    left, values, right = np.linalg.svd((raw - raw.mean(axis=0)) / sd / root, full_matrices=False)
    keep = values > 1e-7
    left, values, right = left[:, keep], values[keep], right[keep]
    if len(raw) < 1 + len(values) + MIN_SPARE:
        raise InputError(
            f"{count(len(raw), 'provider')} are too few for these characteristics, which need at least "
            f"{1 + len(values) + MIN_SPARE}. Use fewer characteristics, or merge some levels."
        )
    changes = np.zeros((len(contrasts), len(sd)))
    for change, contrast in zip(changes, contrasts, strict=True):
        change[contrast.columns] = (contrast.high - contrast.low) / sd[contrast.columns]
    identified = np.abs(changes - changes @ right.T @ right).max(axis=1) < 1e-6
    if not identified.all():
        tied = dict.fromkeys(c.characteristic for c, ok in zip(contrasts, identified, strict=True) if not ok)
        text = f"No difference is given for {listing(list(tied), 12)}: other characteristics determine them."
        notes.append(Note(f"{text} Leave one out.", warning=True))
    return CharacteristicColumns(
        raw=raw,
        x=np.column_stack([np.ones(len(raw)), left * root]),
        mapping=np.column_stack([np.zeros(len(sd)), right.T / values / sd[:, None]]),
        contrasts=tuple(contrasts),
        identified=identified,
        notes=tuple(notes),
    )


def _columns(values: pd.Series, categorical: bool) -> tuple[np.ndarray, list[str] | None]:
    """(providers, columns), NaN where missing, and the levels that the columns stand for."""
    if not categorical:
        return numbers(values)[:, None], None
    codes, levels = factorize(values)
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(max(len(levels), 1))), levels


def _contrasts(name: str, known: np.ndarray, levels: list[str] | None, first: int) -> Iterator[Contrast]:
    columns = first + np.arange(known.shape[1])
    if levels is None:
        low, high = np.quantile(known, [0.025, 0.975], axis=0)
        # A rare yes/no characteristic has no spread between its percentiles.
        if low == high or len(np.unique(known)) == 2:
            low, high = known.min(axis=0), known.max(axis=0)
        yield Contrast(name, None, len(known), columns, low, high)
        return
    totals = known.sum(axis=0)
    for level, total, only in zip(levels, totals, np.eye(len(levels)), strict=True):
        yield Contrast(name, level, int(total), columns, totals * (1 - only) / (len(known) - total), only)


def require_overlap(design: CharacteristicColumns, rate: np.ndarray, model: str) -> None:
    """A logistic model with flat priors has no posterior if some direction only ever improves its fit."""
    x, inside = design.x, (rate > 1e-9) & (rate < 1 - 1e-9)
    free = null_space(x[inside].T @ x[inside], rcond=1e-11)
    if not free.shape[1]:
        return
    gains = (np.sign(rate - 0.5)[:, None] * x @ free)[~inside]
    if linprog(-gains.sum(axis=0), A_ub=-gains, b_ub=np.zeros(len(gains)), bounds=(-1, 1)).fun > -1e-6:
        return
    levels = [
        f"{contrast.characteristic}={contrast.level}"
        for contrast in design.contrasts
        if contrast.level is not None
        and not (design.raw[inside][:, contrast.columns] @ contrast.high == 1).any()
    ]
    named = f" ({listing(levels)})" if levels else ""
    raise InputError(
        f"The {model} model has no answer: the characteristics single out providers whose rates are all 0% "
        f"or all 100%{named}. Merge rare levels, or rely on the normal model."
    )
