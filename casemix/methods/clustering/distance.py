"""How unlike two providers are: Rosenbaum's rank-based Mahalanobis distance, and penalties."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from casemix.errors import InputError
from casemix.methods.core.columns import MAX_LEVELS
from casemix.methods.core.values import factorize, numbers


@dataclass(frozen=True)
class Space:
    """No providers × providers matrix is ever made.

    points   (providers, dimensions) Euclidean distance here is the rank-based Mahalanobis distance
    guarded  (providers, penalties) values that should agree to within `widths`; NaN agrees only with NaN
    penalty  added for each that does not: more than any distance
    """

    points: np.ndarray
    guarded: np.ndarray
    widths: np.ndarray
    penalty: float

    def take(self, rows: np.ndarray) -> "Space":
        return Space(self.points[rows], self.guarded[rows], self.widths, self.penalty)

    def breaches(self, some: slice | np.ndarray, others: int | np.ndarray) -> np.ndarray:
        ours, theirs = self.guarded[some], self.guarded[others]
        # Slightly widened, so that 0.4 − 0.1 is within 0.3.
        apart = np.abs(ours - theirs) > self.widths * (1 + 1e-9)
        return (apart | (np.isnan(ours) != np.isnan(theirs))).sum(axis=1)

    def distances(self, some: slice, other: int) -> np.ndarray:
        # Rounded so that distances that are equal in theory tie in practice.
        near = cdist(self.points[other, None], self.points[some])[0].round(8)
        return near + self.penalty * self.breaches(some, other) if len(self.widths) else near


def space_of(
    providers: pd.DataFrame,
    numeric: Sequence[str],
    categorical: Sequence[str],
    near_exact: Sequence[str],
    calipers: Mapping[str, float],
) -> Space:
    points = _whitened(list(_ranks(providers, numeric, categorical)), len(providers))
    guarded = [factorize(providers[name])[0] for name in near_exact]
    guarded += [numbers(providers[name]) for name in calipers]
    widths = np.array([0.0] * len(near_exact) + list(calipers.values()))
    penalty = float(np.ceil(2 * np.linalg.norm(points, axis=1).max()) + 1)
    return Space(points, np.array(guarded, float).reshape(len(widths), len(providers)).T, widths, penalty)


def _ranks(
    providers: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str]
) -> Iterator[np.ndarray]:
    """Centred, with ties averaged. A missing number takes the middle rank, and has an indicator."""
    for name in numeric:
        ranks = pd.Series(numbers(providers[name])).rank()
        yield (ranks - ranks.mean()).fillna(0.0).to_numpy()
        yield _indicator(ranks.isna().to_numpy())
    for name in categorical:
        codes, levels = factorize(providers[name])
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"Characteristic {name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS}. "
                "If it is an identifier, remove it; if it is a place, list it only in near_exact."
            )
        yield from (_indicator(codes == level) for level in np.unique(codes))


def _indicator(members: np.ndarray) -> np.ndarray:
    """The average ranks of zeros and ones are half of the providers apart."""
    return (members - members.mean()) * len(members) / 2


def _whitened(ranks: list[np.ndarray], providers: int) -> np.ndarray:
    varying = [column for column in ranks if np.ptp(column) > 0]
    if not varying:
        return np.zeros((providers, 1))
    centred = np.array(varying).T
    # Every column gets the variance of untied ranks, so a rare level does not count for more.
    untied = providers * (providers + 1) / 12
    variances, axes = np.linalg.eigh(untied * np.atleast_2d(np.corrcoef(centred, rowvar=False)))
    kept = variances > 1e-9 * variances.max()
    # Each distinct row is projected once, so that providers that are alike stay exactly alike.
    distinct, copies = np.unique(centred, axis=0, return_inverse=True)
    return (distinct @ (axes[:, kept] / np.sqrt(variances[kept])))[copies.ravel()]
