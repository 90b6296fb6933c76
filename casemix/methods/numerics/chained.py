"""Draws of blank values by chained equations (van Buuren 2007), with a random effect for each provider.

A number is its linear prediction plus the residual of a patient with a like prediction (Schenker and Taylor
1996). A category is drawn from a multinomial logistic model. The slopes are fitted to all providers at once
and then held, since their error is small beside that of one provider's effect, which is drawn afresh.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from casemix.methods.numerics.design import split_directions

# Rounds in which the equations are fitted again, before any draw is kept.
FITS = 4
# So many patients teach the slopes.
TEACHERS = 20_000
# A donor is among this share of the recorded patients on either side, and at least this many.
NEAR, FEWEST_DONORS = 0.02, 10
# Providers' case mix is never taken to be closer than this share of the patients' own variance.
LEAST_SPREAD = 0.002
# A provider this many standard errors from the others is taken to be of another kind, and is shrunk less.
APART = 2.0


@dataclass(frozen=True)
class Incomplete:
    """A covariate with blanks.

    columns  its places in the matrix
    blank    (patients,) who lacks it
    codes    (levels, columns) how each level is written there; None for a number
    """

    columns: np.ndarray
    blank: np.ndarray
    codes: np.ndarray | None

    def written(self, drawn: np.ndarray) -> np.ndarray:
        """(blanks, columns) from drawn numbers, or from the places of drawn levels."""
        return drawn[:, None] if self.codes is None else self.codes[drawn]


def chained_draws(
    x: np.ndarray, provider: np.ndarray, incomplete: Sequence[Incomplete], rng: np.random.Generator
) -> Iterator[list[np.ndarray]]:
    """Without end, a draw of each covariate's blanks. `x` holds every predictor, and is written over."""
    for each in incomplete:
        donors = rng.choice(np.flatnonzero(~each.blank), each.blank.sum())
        x[np.ix_(each.blank, each.columns)] = x[np.ix_(donors, each.columns)]
    blanks = [np.flatnonzero(each.blank) for each in incomplete]
    equations: dict[int, _Number | _Category] = {}
    rounds = 0
    while True:
        drawn = []
        for k, (each, rows) in enumerate(zip(incomplete, blanks, strict=True)):
            if rounds < FITS:
                equations[k] = (_Number if each.codes is None else _Category).fitted(x, provider, each)
            drawn.append(equations[k].draw(x[rows], provider[rows], rng))
            x[np.ix_(rows, each.columns)] = each.written(drawn[-1])
        rounds += 1
        if rounds >= FITS:
            yield drawn


def _predictors(x: np.ndarray, covariate: Incomplete) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The teachers' rows, their means, and the root that makes their other columns orthonormal."""
    teachers = np.flatnonzero(~covariate.blank)[:TEACHERS]
    means = x[teachers].mean(axis=0)
    centred = x[teachers] - means
    centred[:, covariate.columns] = 0
    # The ridge holds a slope that only a few recorded patients speak to.
    root = split_directions(centred.T @ centred + np.eye(len(means)), len(teachers))[0]
    root[covariate.columns] = 0
    return teachers, means, root


def _spread(excess: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The prior variance of each provider's effect, whose estimate is excess / information.

    It is the moment estimate of DerSimonian and Laird (1986) for each column, with more for those apart.
    """
    total, safe = information.sum(axis=0) + 1e-12, information.clip(min=1e-12)
    scatter = (excess**2 / safe).sum(axis=0) - excess.sum(axis=0) ** 2 / total
    freedom = (information > 0).sum(axis=0) - 1
    between = (scatter - freedom) / np.maximum(total - (information**2).sum(axis=0) / total, 1e-9)
    own = (excess / safe) ** 2 - APART**2 / safe
    return np.maximum(np.maximum(between, own), LEAST_SPREAD)


@dataclass(frozen=True)
class _Number:
    """`effects` and `errors` are (providers,). The recorded patients are in the order of their `fits`."""

    slopes: np.ndarray
    effects: np.ndarray
    errors: np.ndarray
    fits: np.ndarray
    residuals: np.ndarray
    values: np.ndarray

    @classmethod
    def fitted(cls, x: np.ndarray, provider: np.ndarray, covariate: Incomplete) -> Self:
        teachers, means, root = _predictors(x, covariate)
        values, known = x[:, covariate.columns[0]], ~covariate.blank
        slopes = root @ (root.T @ ((x[teachers] - means).T @ values[teachers]))
        fits, provider, providers = (x @ slopes)[known], provider[known], provider.max() + 1
        left = values[known] - fits
        centre, sd = left.mean(), max(left.std(), 1e-9)
        sizes = np.bincount(provider, minlength=providers).astype(float)
        excess = np.bincount(provider, (left - centre) / sd, providers)
        precision = sizes + 1 / _spread(excess, sizes)
        effects = centre + sd * excess / precision
        fits = (fits + effects[provider]).round(9)
        order = np.argsort(fits, kind="stable")
        residuals = (values[known] - fits)[order]
        return cls(slopes, effects, sd / np.sqrt(precision), fits[order], residuals, np.unique(values[known]))

    def draw(self, x: np.ndarray, provider: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        effects = self.effects + self.errors * rng.standard_normal(len(self.effects))
        fits, reach = x @ self.slopes + effects[provider], max(NEAR * len(self.fits), FEWEST_DONORS)
        first = np.maximum(np.searchsorted(self.fits, fits - 1e-7) - reach, 0)
        last = np.minimum(np.searchsorted(self.fits, fits + 1e-7) + reach, len(self.fits))
        donors = (first + (last - first) * rng.random(len(x))).astype(int)
        # One of the two nearest recorded values, by a lot that keeps the mean.
        place = np.interp(fits + self.residuals[donors], self.values, np.arange(len(self.values)))
        return self.values[(place + rng.random(len(x))).astype(int).clip(max=len(self.values) - 1)]


@dataclass(frozen=True)
class _Category:
    """A provider multiplies each level's chance by a gamma variable, with (providers, levels) parameters."""

    slopes: np.ndarray
    intercepts: np.ndarray
    shapes: np.ndarray
    rates: np.ndarray

    @classmethod
    def fitted(cls, x: np.ndarray, provider: np.ndarray, covariate: Incomplete) -> Self:
        assert covariate.codes is not None
        teachers, means, root = _predictors(x, covariate)
        root = root * np.sqrt(len(teachers))
        known = ~covariate.blank
        # A centred indicator is positive just where it was 1.
        chosen = x[np.ix_(known, covariate.columns)] > 0
        found = _multinomial((x[teachers] - means) @ root, chosen[: len(teachers)])
        slopes = root @ found[1:]
        intercepts = found[0] - means @ slopes
        chances = softmax((x @ slopes)[known] + intercepts, axis=1)

        def by_provider(values: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(provider[known], v, provider.max() + 1) for v in values.T])

        observed, expected = by_provider(chosen), by_provider(chances)
        prior = 1 / _spread(observed - expected, by_provider(chances * (1 - chances))).clip(max=2)
        # Iterative scaling, since raising one level's chance lowers the others'.
        for _ in range(5):
            ratios = ((prior + observed) / (prior + expected))[provider[known]]
            expected = by_provider(chances / (chances * ratios).sum(axis=1)[:, None])
        return cls(slopes, intercepts, prior + observed, prior + expected)

    def draw(self, x: np.ndarray, provider: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ratios = rng.gamma(self.shapes) / self.rates
        chances = (softmax(x @ self.slopes + self.intercepts, axis=1) * ratios[provider]).cumsum(axis=1)
        return (chances[:, :-1] < chances[:, -1:] * rng.random((len(x), 1))).sum(axis=1).astype(np.int16)


def _multinomial(columns: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(1 + columns, levels) intercepts and slopes, with a unit normal prior on each slope."""
    design = np.column_stack([np.ones(len(columns)), columns])
    shares = (chosen.sum(axis=0) + 0.5) / len(chosen)
    start = np.vstack([np.log(shares), np.zeros((columns.shape[1], len(shares)))])
    # Steps are in about one standard error, or rare levels would take hundreds of them.
    units = 1 / np.sqrt(len(chosen) * shares + 1)

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        moved = steps.reshape(start.shape) * units
        logs = log_softmax(design @ (start + moved), axis=1)
        gradient = design.T @ (np.exp(logs) - chosen) + moved
        return (moved**2).sum() / 2 - logs[chosen].sum(), (gradient * units).ravel()

    options = {"maxiter": 40, "gtol": 0.02}
    found = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
    return start + found.x.reshape(start.shape) * units
