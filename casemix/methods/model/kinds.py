"""Kinds of patient, and how each provider's results for a kind stand against those for its other patients."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csc_array

from casemix.methods.core import Groups
from casemix.methods.core.columns import Column
from casemix.methods.model.basis import TIED
from casemix.methods.model.scales import TINY, Scale

# A number is split at each of these quantiles.
SPLITS = np.arange(1, 16) / 16
# Residuals are taken to vary more than assumed only beyond this factor, which chance often gives.
WILD = 1.5


@dataclass(frozen=True)
class Kinds:
    """Kind k is the patients with x[:, columns[k]] > cuts[k]. A column's kinds are adjacent, cuts rising.

    `prior` (kinds,) sums to 1: an equal share for each covariate, divided among its kinds.
    """

    columns: np.ndarray
    cuts: np.ndarray
    prior: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, described: Sequence[Column]) -> Self:
        levels = Counter(column.covariate for column in described)
        seen: Counter[str] = Counter()
        columns, cuts, owners = [], [], []
        for k, column in enumerate(described):
            seen[column.covariate] += 1
            if column.level is None:
                found = [] if column.sources else _cuts(x[:, k])
            else:
                # Of two levels that cover everyone, the second is the rest of the first.
                mirrors = levels[column.covariate] == seen[column.covariate] == 2
                mirrors = mirrors and described[k - 1].level is not None
                found = [] if mirrors else [0.0]
            columns += [k] * len(found)
            cuts += found
            owners += [column.covariate] * len(found)
        sizes = Counter(owners)
        prior = [1 / (len(sizes) * sizes[owner]) for owner in owners]
        return cls(np.array(columns, int), np.array(cuts, float), np.array(prior, float))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(patients, kinds) who is of each kind."""
        return x[:, self.columns] > self.cuts

    def bands(self, x: np.ndarray) -> "Bands":
        places = [np.flatnonzero(self.columns == column) for column in np.unique(self.columns)]
        passed = []
        for own in places:
            values, count = np.ascontiguousarray(x[:, self.columns[own[0]]]), np.zeros(len(x), np.int8)
            for cut in self.cuts[own]:
                count += values > cut
            passed.append(count)
        return Bands(places, passed, len(self.cuts))


def _cuts(values: np.ndarray) -> list[float]:
    """Just above patients' own values, so that a kind can be named by one."""
    ordered = np.sort(values)
    found = np.unique(ordered[np.ceil(SPLITS * len(ordered)).astype(int) - 1]) + TIED
    return found[found < ordered[-1]].tolist()


@dataclass(frozen=True)
class Bands:
    """For each column that is split: the `places` of its kinds, and how many cuts each patient has `passed`.

    Sums over kinds then need no patients × kinds matrix.
    """

    places: list[np.ndarray]
    passed: list[np.ndarray]
    kinds: int

    def sums(self, groups: Groups, values: np.ndarray) -> np.ndarray:
        """From (patients, m) to (m, providers, kinds)."""
        found = np.empty((values.shape[1], len(groups), self.kinds))
        labels, ones = groups.labels.astype(np.int32), np.ones(len(values))
        columns = np.arange(len(values) + 1, dtype=np.int32)
        for own, passed in zip(self.places, self.passed, strict=True):
            width = len(own) + 1
            cells = csc_array((ones, labels * width + passed, columns), (len(groups) * width, len(values)))
            by_band = (cells @ values).T.reshape(-1, len(groups), width)
            found[:, :, own] = by_band[:, :, :0:-1].cumsum(axis=2)[:, :, ::-1]
        return found

    def effects(self, groups: Groups, jumps: np.ndarray) -> np.ndarray:
        """(patients,) the sum of their provider's `jumps` (providers, kinds) over the kinds that they are."""
        labels = groups.labels
        found = np.zeros(len(labels))
        for own, passed in zip(self.places, self.passed, strict=True):
            by_band = np.column_stack([np.zeros(len(groups)), jumps[:, own].cumsum(axis=1)])
            found += by_band.ravel().take(labels * (len(own) + 1) + passed)
        return found


@dataclass(frozen=True)
class Contrasts:
    """Each provider's level for a kind less its level for the rest, against the same in all providers.

    Arrays are (providers, kinds). The likelihood of that jump is the normal curve with this `score` at zero
    and this `information`, which has the true likelihood ratio and nearly the true peak.

    patients  of the kind
    shares    of the provider's information that they carry
    leverage  the provider's share of all that is known about the jump
    """

    score: np.ndarray
    information: np.ndarray
    patients: np.ndarray
    shares: np.ndarray
    leverage: np.ndarray

    @classmethod
    def of(cls, bands: Bands, scale: Scale, offset: np.ndarray) -> Self:
        """`offset` is each patient's score without a level."""
        groups = scale.groups
        free = scale.free_levels(offset)
        mean = scale.mean(offset + groups.spread(np.where(np.isfinite(free), free, scale.levels)))
        weights = scale.weights_at(mean)
        pull = weights / scale.slope(mean)
        values = [np.ones(len(mean)), weights, pull, pull * mean, pull * scale.y]
        if scale.learns_noise:
            values.append((pull * (scale.y - mean)) ** 2 * scale.inflation)
        rows = np.column_stack(values)
        inside, whole = bands.sums(groups, rows), groups.sums(rows).T[:, :, None]
        one, other, both = (_Side.of(scale, sums) for sums in (inside, whole - inside, whole))

        ratio = np.maximum(one.gain + other.gain - both.gain, 0)
        jump = one.level - other.level
        shares = one.information / both.information
        at_zero = shares * other.information
        information = np.clip(ratio / np.maximum(jump**2, TINY), at_zero / 4, 4 * at_zero)
        divided = (inside[0] > 0) & (inside[0] < whole[0]) & np.isfinite(free)[:, None]
        noise = (1 - shares) * one.scatter + shares * other.scatter
        score = np.sign(jump) * np.sqrt(ratio * information) * divided / noise
        information = information * divided / noise

        leverage = information / information.sum(axis=0).clip(min=1e-300)
        return cls(score - leverage * score.sum(axis=0), information, inside[0], shares, leverage)

    @property
    def deviates(self) -> np.ndarray:
        """Standard normal if the provider's jump is everyone's."""
        variance = self.information * (1 - self.leverage)
        return np.where(variance > TINY, self.score / np.sqrt(variance.clip(min=TINY)), 0)


@dataclass(frozen=True)
class _Side:
    """A set of patients, as if they were all alike but for the information that they truly hold.

    level    how far their own level is from the one assumed
    gain     twice the log-likelihood that it gains
    scatter  how many times the assumed variance to allow them, which is at least 1
    """

    level: np.ndarray
    gain: np.ndarray
    information: np.ndarray
    scatter: np.ndarray | float

    @classmethod
    def of(cls, scale: Scale, sums: np.ndarray) -> Self:
        patients, information, size = (each.clip(min=1e-12) for each in sums[:3])
        expected = scale.inside(sums[3] / size, TINY)
        # With no events, half of one keeps the level finite, and the likelihood ratio near the mid-p value.
        observed = scale.inside(
            sums[4] / size, np.maximum(scale.slope(expected) / (2 * information + 2), 1e-14)
        )
        evenness = information / (size * scale.slope(expected))
        gain = size * scale.deviance(observed, expected) / evenness
        level = (scale.score_of(observed) - scale.score_of(expected)) / evenness
        if not scale.learns_noise:
            return cls(level, gain, information, 1.0)
        # One wild outcome is no specialty.
        squares = sums[5] - (sums[4] - sums[3]) ** 2 / patients
        usual = information * np.maximum(scale.slope(observed) / scale.slope(expected), 1) ** 2
        return cls(level, gain, information, np.maximum(squares / (WILD * usual), 1))
