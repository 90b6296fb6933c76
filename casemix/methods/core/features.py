"""Functions of the covariates, added as columns so that more than their means is balanced.

Each is a formula on the covariates' scaled columns, so that it can be evaluated for any kind of patient.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from casemix.common.conditions import Condition, Where, describe
from casemix.common.errors import InputError, listing, suggest
from casemix.common.settings import Settings
from casemix.methods.core.columns import MAX_COLUMNS, MISSING, Coded, Column
from casemix.methods.core.groups import Groups
from casemix.methods.core.matching import matches
from casemix.methods.core.output import Note


class Features(Settings):
    """Functions of the covariates that are balanced and modelled beside them.

    `quantiles` and `splines` give each numeric covariate a number of groups or knots, or their positions.
    """

    squared_components: bool | tuple[str, ...] = False
    quantiles: dict[str, int | tuple[float, ...]] = Field(default_factory=dict)
    splines: dict[str, int | tuple[float, ...]] = Field(default_factory=dict)
    interactions: tuple[tuple[str, ...], ...] = ()
    segments: dict[str, Annotated[Where, Field(min_length=1)]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        for key, given, counts, positions in (
            ("quantiles", self.quantiles, range(2, 21), 1),
            ("splines", self.splines, range(3, 11), 3),
        ):
            for name, each in given.items():
                if each not in counts if isinstance(each, int) else len(set(each)) < positions:
                    raise ValueError(
                        f"{key}.{name} must be a number from {counts[0]} to {counts[-1]}, "
                        f"or a list of {positions} or more different values."
                    )
        if any(len(names) < 2 for names in self.interactions):
            raise ValueError('each interaction names two or more covariates, as in [["AGE", "SEX"]].')
        if len({tuple(sorted(names)) for names in self.interactions}) < len(self.interactions):
            raise ValueError("an interaction is listed twice. Remove one.")
        return self

    def without(self, absent: set[str], numbers: bool) -> Self:
        """Less those that need an `absent` covariate. Squared components need some `numbers`."""
        components = self.squared_components
        if not isinstance(components, bool):
            components = tuple(name for name in components if name not in absent)
        kept = {
            "squared_components": numbers and components,
            "quantiles": {name: cuts for name, cuts in self.quantiles.items() if name not in absent},
            "splines": {name: knots for name, knots in self.splines.items() if name not in absent},
            "interactions": tuple(names for names in self.interactions if absent.isdisjoint(names)),
            "segments": {name: where for name, where in self.segments.items() if absent.isdisjoint(where)},
        }
        return self.model_copy(update=kept)


Formula = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Term:
    """A feature before it is scaled. Those with a `level` are indicators."""

    group: str
    level: str | None
    name: str
    sources: tuple[str, ...]
    formula: Formula
    portable: bool = True


def expand(coded: Coded, groups: Groups, features: Features) -> Coded:
    terms = itertools.chain(
        _components(coded, groups, features.squared_components),
        *(_quantiles(coded, name, cuts) for name, cuts in features.quantiles.items()),
        *(_splines(coded, name, knots) for name, knots in features.splines.items()),
        *(_interaction(coded, names) for names in features.interactions),
        *(_segment(coded, name, where) for name, where in features.segments.items()),
    )
    kept, constant, scaled = [], [], []
    formulas: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
    taken = {*coded.covariates(), *coded.names}
    for term in terms:
        if term.group in taken or term.name in taken:
            raise InputError(f"features: {term.group!r} is already the name of a covariate. Rename one.")
        if len(coded.columns) + len(formulas) >= MAX_COLUMNS:
            raise InputError(f"The features make over {MAX_COLUMNS:,} columns, the limit. Ask for fewer.")
        values, formulas[term.name] = term.formula(coded.x), term.formula
        mean, sd = float(values.mean()), float(values.std())
        column = Column(term.name, term.group, term.level, mean, sd, term.sources, term.portable)
        if sd > 1e-10:
            kept.append(column)
            scaled.append((values - mean) / sd)
        else:
            constant.append(replace(column, sd=0.0))
    if not formulas:
        return coded
    text = f"These features never vary, so they adjust nothing: {listing([c.name for c in constant])}."
    return Coded(
        np.column_stack([coded.x, *scaled]),
        (*coded.columns, *kept),
        (*coded.constant, *constant),
        coded.notes + ((Note(text),) if constant else ()),
        formulas,
    )


def _own(coded: Coded, name: str, key: str) -> list[Column]:
    covariates = coded.covariates()
    if name not in covariates:
        hint = suggest(name, covariates) or " Features are made from covariates only."
        raise InputError(f"features.{key}: {name!r} is not a covariate.{hint}")
    return covariates[name]


def _place(coded: Coded, column: Column, key: str) -> int:
    if not column.sd:
        raise InputError(f"features.{key}: {column.covariate} is the same for every patient. Leave it out.")
    return coded.columns.index(column)


def _number(coded: Coded, name: str, key: str) -> tuple[Column, int, Formula]:
    """A numeric covariate's column, its place, and a formula that is 1 where it is not missing."""
    column, *missing = _own(coded, name, key)
    if column.level is not None:
        raise InputError(f"features.{key}: {name!r} is not a numeric covariate.")
    known = [partial(_between, _place(coded, each, key), -np.inf, 0.0) for each in missing]
    return column, _place(coded, column, key), partial(_product, known)


def _positions(
    coded: Coded, name: str, key: str, given: Sequence[float] | None, shares: np.ndarray
) -> tuple[int, np.ndarray, list[str], Formula]:
    """Cut points or knots, scaled and as text: those given, or else patients' values at these quantiles."""
    column, place, known = _number(coded, name, key)
    if given is None:
        at = np.unique(np.quantile(coded.x[known(coded.x) > 0, place], shares, method="inverted_cdf"))
    else:
        at = (np.unique(given) - column.mean) / column.sd
    # Rounded first, since a zero does not survive scaling there and back.
    plain = np.round(at * column.sd + column.mean, 11 - int(np.log10(column.sd + abs(column.mean))))
    return place, at, [f"{value:z.10g}" for value in plain], known


def _quantiles(coded: Coded, name: str, cuts: int | Sequence[float]) -> Iterator[Term]:
    given, shares = (None, np.arange(1, cuts) / cuts) if isinstance(cuts, int) else (cuts, np.zeros(0))
    place, at, texts, known = _positions(coded, name, "quantiles", given, shares)
    levels = [
        f"up to {texts[0]}",
        *(f"over {a} to {b}" for a, b in itertools.pairwise(texts)),
        f"over {texts[-1]}",
    ]
    for level, (low, high) in zip(levels, itertools.pairwise([-np.inf, *at, np.inf]), strict=True):
        formula = partial(_product, [known, partial(_between, place, np.nextafter(low, np.inf), high)])
        yield Term(f"{name} group", level, f"{name} group={level}", (name,), formula)


def _splines(coded: Coded, name: str, knots: int | Sequence[float]) -> Iterator[Term]:
    """A restricted cubic spline, which is straight beyond its outer knots."""
    given, shares = (None, np.linspace(0.05, 0.95, knots)) if isinstance(knots, int) else (knots, np.zeros(0))
    place, at, texts, known = _positions(coded, name, "splines", given, shares)
    if len(at) < 3:
        raise InputError(f"features.splines: {name} has too few distinct values for a spline. Leave it out.")
    for k in range(len(at) - 2):
        formula = partial(_product, [known, partial(_spline, place, at, k)])
        yield Term(
            f"{name} spline", None, f"{name} spline {k + 1} (knots {', '.join(texts)})", (name,), formula
        )


def _interaction(coded: Coded, names: Sequence[str]) -> Iterator[Term]:
    """Products of standardised numbers and of 0/1 indicators, for every combination of levels."""
    choices = []
    for name in names:
        own = _own(coded, name, "interactions")
        choices.append(own[:1] if own[0].level is None else own)
    for columns in itertools.product(*choices):
        if any(a.covariate == b.covariate and a != b for a, b in itertools.combinations(columns, 2)):
            continue
        factors = [
            partial(_score if c.level is None else _any_of, [_place(coded, c, "interactions")])
            for c in columns
        ]
        indicator = all(c.level is not None for c in columns)
        level = " × ".join(str(c.level) for c in columns) if indicator else None
        name = " × ".join(c.name for c in columns)
        yield Term(" × ".join(names), level, name, tuple(names), partial(_product, factors), indicator)


def _segment(coded: Coded, name: str, where: Where) -> Iterator[Term]:
    key, factors = f"segments.{name}", list[Formula]()
    for covariate, condition in where.items():
        own = _own(coded, covariate, key)
        if condition.is_dated:
            raise InputError(f"features.{key}: {covariate} is a covariate, not a date. Use min and max.")
        if condition.is_range or own[0].level is None:
            factors += _bounds(coded, covariate, condition, key)
            continue
        known = [c for c in own if c.level != MISSING]
        met = matches(pd.DataFrame({covariate: [c.level for c in known]}), {covariate: condition})
        if not met.any():
            raise InputError(
                f"features.{key}: there is no level for which {condition.describe(covariate)} among analysed "
                f"patients. It has {listing([c.level for c in own], 12)}."
            )
        factors.append(partial(_any_of, [_place(coded, c, key) for c in itertools.compress(known, met)]))
    yield Term(name, "yes", f"{name} ({describe(where)})", tuple(where), partial(_product, factors))


def _bounds(coded: Coded, name: str, condition: Condition, key: str) -> list[Formula]:
    """A condition on a number. Its values are scaled just as the patients' were, so equal ones stay equal."""
    column, place, known = _number(coded, name, key)
    listed = (*(condition.values or ()), *condition.exclude)
    if condition.prefix or condition.ranges or any(isinstance(value, str) for value in listed):
        raise InputError(f"features.{key}: {name} is numeric, so its values must be numbers.")

    def scaled(values: Sequence[Any]) -> np.ndarray:
        return (np.array(values, float) - column.mean) / column.sd

    ends = scaled([condition.min, condition.max])
    low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    factors: list[Callable[[np.ndarray], np.ndarray]] = [
        known,
        partial(_between, place, low, high),
        partial(_among, place, scaled(condition.exclude), True),
    ]
    return factors + ([partial(_among, place, scaled(condition.values), False)] if condition.values else [])


def _components(coded: Coded, groups: Groups, asked: bool | Sequence[str]) -> Iterator[Term]:
    """Squared principal-component scores, which roughly balance covariances (the targeted paper, section 4).

    The paper takes those of the columns with no null cases: here, those that vary within every provider.
    """
    if not asked:
        return
    if asked is True:
        low, high = groups.ranges(coded.x)
        places = np.flatnonzero((low < high).all(axis=0))
    else:
        places = np.flatnonzero(coded.named(asked, "features.squared_components"))
    if not len(places):
        raise InputError(
            "features.squared_components: no column varies within every provider. List the covariates to use."
        )
    values, vectors = np.linalg.eigh(coded.x[:, places].T @ coded.x[:, places] / len(coded.x))
    sources = tuple(dict.fromkeys(coded.columns[k].covariate for k in places))
    for number, k in enumerate(np.flatnonzero(values > 1e-9)[::-1], 1):
        formula = partial(_squared_score, places, vectors[:, k])
        yield Term("squared components", None, f"component {number} squared", sources, formula, False)


def _product(factors: Sequence[Formula], x: np.ndarray) -> np.ndarray:
    return np.prod([np.ones(len(x)), *(factor(x) for factor in factors)], axis=0)


def _between(place: int, low: float, high: float, x: np.ndarray) -> np.ndarray:
    return (low <= x[:, place]) & (x[:, place] <= high)


def _among(place: int, values: np.ndarray, invert: bool, x: np.ndarray) -> np.ndarray:
    return np.isin(x[:, place], values, invert=invert)


def _any_of(places: Sequence[int], x: np.ndarray) -> np.ndarray:
    # A centred indicator is positive just where it was 1.
    return np.asarray((x[:, places] > 0).any(axis=1))


def _score(places: Sequence[int], x: np.ndarray) -> np.ndarray:
    return x[:, places].sum(axis=1)


def _squared_score(places: np.ndarray, loadings: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (x[:, places] @ loadings) ** 2


def _spline(place: int, knots: np.ndarray, k: int, x: np.ndarray) -> np.ndarray:
    """Divided by the cube of the knots' span, so that it has no units."""
    (*_, before, last), span = knots, knots[-1] - knots[0]
    cubes = [((x[:, place] - knot).clip(min=0) / span) ** 3 for knot in (knots[k], before, last)]
    return cubes[0] - (cubes[1] * (last - knots[k]) - cubes[2] * (before - knots[k])) / (last - before)
