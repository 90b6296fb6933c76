"""Logistic regression, plain and with an intercept for each provider."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from casemix.methods.core import Groups
from casemix.methods.core.groups import weighted_gram, weighted_sums
from casemix.methods.numerics.design import covariance_root, descend, orthonormal, split_directions

# Keeps the Newton system definite under separation, and moves no finite estimate visibly.
RIDGE = 1e-9
# A level with no events has a coefficient near −20 and no curvature. Its draws get this standard deviation.
SEPARATED_SD = 4.0


@dataclass(frozen=True)
class Logistic:
    """coefficients (1 + columns,), the intercept first; their covariance is root @ root.T.

    `separated` says that some patients' outcomes are fitted exactly, so that a coefficient is infinite in
    theory. Fitted probabilities are still right.
    """

    coefficients: np.ndarray
    root: np.ndarray
    converged: bool
    separated: bool

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        return expit(self.coefficients[0] + x @ self.coefficients[1:])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Coefficients from the approximate posterior."""
        return self.coefficients + self.root @ rng.standard_normal(self.root.shape[1])


@dataclass(frozen=True)
class ProviderLogistic:
    """logit P(event) = intercepts[provider] + x @ slopes.

    root         (columns, rank) the slopes' covariance is root @ root.T
    information  (providers,) the precision of intercepts + centres @ slopes, which is independent of slopes
    centres      (providers, columns) means of x, weighted by information
    firth        (providers,) has no events or only events, so its intercept is Firth's
    unknown      (columns, directions) what no provider with both outcomes varies in; the slopes are 0 there
    """

    intercepts: np.ndarray
    slopes: np.ndarray
    root: np.ndarray
    information: np.ndarray
    centres: np.ndarray
    firth: np.ndarray
    unknown: np.ndarray
    converged: bool
    separated: bool

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Intercepts and slopes, jointly from the approximate posterior."""
        shift = self.root @ rng.standard_normal(self.root.shape[1])
        own = rng.standard_normal(len(self.intercepts)) / np.sqrt(self.information)
        return self.intercepts + own - self.centres @ shift, self.slopes + shift


def losses(score: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each patient's negative log-likelihood."""
    return np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score))) - y * score


def curvatures(score: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """p(1 − p), floored for separated patients. `columns` are uncorrelated, with mean square 1."""
    odds, exact = np.exp(-np.abs(score)), fitted_exactly(score)
    found, leverage = odds / (1 + odds) ** 2, (columns[exact] ** 2).sum(axis=1) / len(columns)
    found[exact] = np.maximum(found[exact], leverage / SEPARATED_SD**2)
    return found


def fit_logistic(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> Logistic:
    """Maximum likelihood, with optional case weights."""
    basis = orthonormal(x)
    columns, ridge = basis.columns, RIDGE * np.eye(basis.columns.shape[1])
    weights = np.ones(len(y)) if weights is None else weights

    def newton(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = expit(columns @ at)
        gradient = (weights * (y - p)) @ columns - RIDGE * at
        return np.linalg.solve(weighted_gram(columns, weights * p * (1 - p)) + ridge, gradient), gradient

    start = np.zeros(columns.shape[1])
    start[0] = logit((weights @ y + 0.5) / (weights.sum() + 1))
    found, converged = descend(
        lambda at: weights @ losses(columns @ at, y) + RIDGE * at @ at / 2, newton, start
    )
    score = columns @ found
    root = covariance_root(weighted_gram(columns, weights * curvatures(score, columns)) + ridge)
    return Logistic(basis.back @ found, basis.back @ root, converged, bool(fitted_exactly(score).any()))


def fit_provider_logistic(
    x: np.ndarray, y: np.ndarray, groups: Groups, penalty: float = RIDGE
) -> ProviderLogistic:
    """Maximum likelihood on provider-sorted rows, in time linear in providers.

    A provider with no events, or only events, says nothing about the slopes and has no finite intercept.
    It takes the one that maximises Firth's penalised likelihood at the others' slopes.
    `penalty` is the prior precision of a standardised slope.
    """
    sizes, events = groups.sizes, groups.sums(y)
    firth = (events <= 0) | (events >= sizes)
    rows, inner = groups.spread(~firth), groups.select(~firth)
    means = groups.means(x)
    within = groups.spread(-means)
    within += x
    gram, left_out = within.T @ within, within[~rows]
    variance = (np.diag(gram) + sizes @ (means - sizes @ means / len(y)) ** 2) / len(y)
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(variance)), where=(x != x[:1]).any(axis=0))
    back, unknown = split_directions((gram - left_out.T @ left_out) * np.outer(scale, scale), len(y))
    back *= np.sqrt(rows.sum()) * scale[:, None]
    columns = within @ back
    events = np.clip(events, 0, sizes)
    levels = logit((events + 0.5) / (sizes + 1))
    slopes, root, converged, separated = np.zeros(0), np.zeros((0, 0)), True, False
    if rows.any():
        used = columns[rows] if firth.any() else columns
        levels[~firth], slopes, converged = _block_newton(used, y[rows], inner, levels[~firth], penalty)
        score = inner.spread(levels[~firth]) + used @ slopes
        root = covariance_root(_absorb(used, curvatures(score, used), inner)[2])
        separated = bool(fitted_exactly(score).any())
    offset = columns @ slopes
    if firth.any():
        levels[firth] = firth_levels(offset[~rows], events[firth], groups.select(firth))
    curvature = curvatures(groups.spread(levels) + offset, columns) + RIDGE
    information = groups.sums(curvature)
    centres = weighted_sums(groups.starts, curvature, x) / information[:, None]
    unknown = np.linalg.qr(unknown * np.where(scale > 0, scale, 1)[:, None])[0]
    return ProviderLogistic(
        levels - means @ back @ slopes,
        back @ slopes,
        back @ root,
        information,
        centres,
        firth,
        unknown,
        converged,
        separated,
    )


def fitted_exactly(score: np.ndarray) -> np.ndarray:
    """Probabilities within a millionth of 0 or 1, which in practice means separation."""
    return np.abs(score) > 14


def _absorb(
    columns: np.ndarray, curvature: np.ndarray, groups: Groups
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The intercepts' information, providers' weighted means, and the slopes' information given them."""
    information = groups.sums(curvature) + RIDGE
    centres = weighted_sums(groups.starts, curvature, columns) / information[:, None]
    # The columns are centred within providers already, so the difference loses no digits.
    reduced = weighted_gram(columns, curvature) - weighted_gram(centres, information)
    return information, centres, reduced + RIDGE * np.eye(columns.shape[1])


def _block_newton(
    columns: np.ndarray, y: np.ndarray, groups: Groups, levels: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The intercepts' block of the Hessian is diagonal, so each step solves only for the slopes."""
    providers = len(levels)
    ridge = np.append(np.full(providers, RIDGE), np.full(columns.shape[1], penalty))

    def score(at: np.ndarray) -> np.ndarray:
        return groups.spread(at[:providers]) + columns @ at[providers:]

    def newton(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = expit(score(at))
        gradient = np.concatenate([groups.sums(y - p), (y - p) @ columns]) - ridge * at
        information, centres, reduced = _absorb(columns, p * (1 - p), groups)
        reduced += (penalty - RIDGE) * np.eye(len(reduced))
        step = np.linalg.solve(reduced, gradient[providers:] - gradient[:providers] @ centres)
        return np.concatenate([gradient[:providers] / information - centres @ step, step]), gradient

    start = np.concatenate([levels, np.zeros(columns.shape[1])])
    found, converged = descend(lambda at: losses(score(at), y).sum() + ridge @ at**2 / 2, newton, start)
    return found[:providers], found[providers:], converged


def firth_levels(offset: np.ndarray, events: np.ndarray, groups: Groups) -> np.ndarray:
    """Bisect the modified score Σ(y − p + h(½ − p)) of Firth (1993), where h is a patient's leverage."""
    least, most = groups.ranges(offset)
    low, high = -most - 25, -least + 25
    for _ in range(50):
        middle = (low + high) / 2
        p = expit(groups.spread(middle) + offset)
        curvature = p * (1 - p) + 1e-300
        pull = groups.sums(curvature * (0.5 - p)) / groups.sums(curvature)
        rising = events - groups.sums(p) + pull > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return middle
