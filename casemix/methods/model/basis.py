"""The terms of the outcome model. Each is a function of earlier columns, so any patient can be coded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh, null_space
from scipy.special import ndtr

from casemix.methods.core.groups import ROWS_AT_ONCE

# Quantiles for a spline's knots. They crowd towards the tails, where values lie far apart.
KNOTS = ndtr(np.linspace(-2.2, 2.2, 11))
# Values closer than this, in standard deviations, differ only by rounding.
TIED = 1e-7


class Form(IntEnum):
    LINEAR = 0
    SQUARE = 1
    CURVE = 2
    STEP = 3
    PRODUCT = 4


@dataclass(frozen=True)
class Fitted:
    """Part of the common prediction as one term, so that a provider can scale all of it with one slope."""

    coefficients: np.ndarray

    def __call__(self, design: np.ndarray) -> np.ndarray:
        return design[:, : len(self.coefficients)] @ self.coefficients


@dataclass(frozen=True)
class Square:
    """Uncorrelated with its column, and of variance 1."""

    column: int
    skew: float
    sd: float

    @classmethod
    def of(cls, design: np.ndarray, column: int) -> Self:
        values = design[:, column]
        skew = float((values * values) @ values / (values @ values))
        return cls(column, skew, float(np.std(values * (values - skew))))

    def __call__(self, design: np.ndarray) -> np.ndarray:
        values = design[:, self.column]
        return values * (values - self.skew) / self.sd


@dataclass(frozen=True)
class Curve:
    """What a cubic spline adds to a quadratic: orthonormal terms, smoothest first, flat beyond the data.

    `smoothness` is each term's relative prior variance under the penalty of Eilers and Marx (1996).
    """

    column: int
    spline: BSpline
    smoothness: np.ndarray

    @classmethod
    def of(cls, design: np.ndarray, column: int) -> Self | None:
        values = design[:, column]
        edges = np.quantile(values, [0, *KNOTS, 1])
        inner = edges[1:-1][(np.diff(edges)[:-1] > TIED) & (edges[1:-1] < edges[-1] - TIED)]
        knots = np.concatenate([[edges[0]] * 4, inner, [edges[-1]] * 4])
        splines = BSpline.design_matrix(values, knots, 3, extrapolate=True).toarray()
        free = null_space(np.vander(values, 3).T @ splines)
        differences = np.diff(free, 2, axis=0)
        roughness = differences.T @ differences + 1e-6 * np.eye(free.shape[1])
        variances, shapes = eigh(free.T @ (splines.T @ splines / len(values)) @ free, roughness)
        kept = np.flatnonzero(variances > max(1e-8, 1e-5 * variances[-1]))[::-1]
        if not len(kept):
            return None
        spline = BSpline(knots, free @ shapes[:, kept] / np.sqrt(variances[kept]), 3)
        return cls(column, spline, variances[kept] / variances[-1])

    def __call__(self, design: np.ndarray) -> np.ndarray:
        return self.spline(np.clip(design[:, self.column], self.spline.t[0], self.spline.t[-1]))


@dataclass(frozen=True)
class Step:
    column: int
    cut: float

    def __call__(self, design: np.ndarray) -> np.ndarray:
        return np.sign(design[:, self.column] - self.cut)


@dataclass(frozen=True)
class Product:
    column: int
    other: int

    def __call__(self, design: np.ndarray) -> np.ndarray:
        return design[:, self.column] * design[:, self.other]


@dataclass(frozen=True)
class Marker:
    """Being in a target. It is known only for the cohort's own patients."""

    rows: np.ndarray

    def __call__(self, design: np.ndarray) -> np.ndarray:
        return 2.0 * self.rows


Term = Fitted | Square | Curve | Step | Product | Marker
FORMS = {
    Fitted: Form.LINEAR,
    Marker: Form.LINEAR,
    Square: Form.SQUARE,
    Curve: Form.CURVE,
    Step: Form.STEP,
    Product: Form.PRODUCT,
}


@dataclass(frozen=True)
class Basis:
    """How the cohort's columns become the model's.

    used, scales  the cohort's columns that enter, and their multipliers
    layers        batches of terms, each with the cohort's means of its columns
    forms         (terms,) the Form of each of the model's columns
    groups        (terms,) columns with the same number share a prior variance; -1 has a fixed wide one
    smoothness    (terms,) multiplies that variance
    sources       (terms,) the column of which it is a function; -1 for a product
    """

    used: np.ndarray
    scales: np.ndarray
    layers: tuple[tuple[tuple[Term, ...], np.ndarray], ...]
    forms: np.ndarray
    groups: np.ndarray
    smoothness: np.ndarray
    sources: np.ndarray

    @classmethod
    def linear(cls, x: np.ndarray) -> Self:
        """Indicators jump by 2 however rare they are, so that one prior suits every level."""
        gram, widths = x.T @ x, np.ptp(x, axis=0)
        repeats = np.triu(gram**2 > (1 - 1e-10) * np.outer(gram.diagonal(), gram.diagonal()), 1).any(axis=0)
        used = np.flatnonzero(~repeats & (widths > TIED))
        scales = np.where(many_valued(x[:, used]), 1.0, 2 / widths[used])
        size = len(used)
        return cls(used, scales, (), np.zeros(size, int), np.full(size, -1), np.ones(size), np.arange(size))

    @property
    def terms(self) -> list[Term]:
        """Those beyond the cohort's columns, numbered as `groups` numbers them."""
        return [term for terms, _ in self.layers for term in terms]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        # Column by column in memory, which is how terms read it.
        design = np.empty((len(x), len(self.forms)), order="F")
        done = len(self.used)
        for first in range(0, len(x), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            design[rows, :done] = x[rows, self.used] * self.scales
        for terms, means in self.layers:
            design[:, done : done + len(means)] = evaluate(terms, design[:, :done]) - means
            done += len(means)
        return design

    def extended(self, design: np.ndarray, terms: Sequence[Term]) -> tuple[Self, np.ndarray]:
        """This basis with more terms, and the cohort's `design` with their columns."""
        if not terms:
            return self, design
        added = evaluate(terms, design)
        means = added.mean(axis=0)
        smoothness = [_smoothness(term) for term in terms]
        widths = [len(each) for each in smoothness]
        sources = [len(self.forms) if isinstance(term, Fitted) else _source(term) for term in terms]
        basis = replace(
            self,
            layers=(*self.layers, (tuple(terms), means)),
            forms=np.append(self.forms, np.repeat([FORMS[type(term)] for term in terms], widths)),
            groups=np.append(
                self.groups, np.repeat(self.groups.max(initial=-1) + 1 + np.arange(len(terms)), widths)
            ),
            smoothness=np.concatenate([self.smoothness, *smoothness]),
            sources=np.append(self.sources, np.repeat(sources, widths)),
        )
        return basis, _joined(design, added - means)


def _smoothness(term: Term) -> np.ndarray:
    if isinstance(term, Curve):
        return term.smoothness
    # A fitted term repeats others, which keep the common slope.
    return np.array([1e-14 if isinstance(term, Fitted) else 1.0])


def _source(term: Term) -> int:
    return term.column if isinstance(term, Square | Curve | Step) else -1


def evaluate(terms: Sequence[Term], design: np.ndarray) -> np.ndarray:
    return np.vstack([term(design).T for term in terms]).T


def many_valued(columns: np.ndarray) -> np.ndarray:
    return ((columns > columns.min(axis=0) + TIED) & (columns < columns.max(axis=0) - TIED)).any(axis=0)


def _joined(design: np.ndarray, added: np.ndarray) -> np.ndarray:
    # Column by column in memory, which is how terms read it.
    return np.vstack([design.T, np.ascontiguousarray(added.T)]).T
