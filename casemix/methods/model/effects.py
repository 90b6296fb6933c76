"""Carry each provider from its own patients to any others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casemix.methods.core import Groups, Link
from casemix.methods.model.departures import Along, Departures
from casemix.methods.model.kinds import Kinds
from casemix.methods.numerics.target_patients import Response

# A large target is thinned to this many patients, and its common scores are gathered in this many bins.
SAMPLE, BINS = 1000, 500
# Providers times patients of the target, beyond which it is thinned further, but to no fewer than FEWEST.
WORK, FEWEST = 1_500_000, 250


@dataclass(frozen=True)
class TargetFeatures:
    """A target's patients: their cohort's columns `x`, the model's `design`, and `shares` that sum to 1."""

    x: np.ndarray
    design: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class ResultCurve:
    """The target's result at each level of a provider with no departures."""

    scores: np.ndarray
    shares: np.ndarray
    response: Response

    @classmethod
    def of(cls, scores: np.ndarray, shares: np.ndarray, response: Response) -> "ResultCurve":
        bins = ((scores - scores.min()) / (np.ptp(scores) + 1e-9) * BINS).astype(int)
        masses = np.bincount(bins, shares)
        used = masses > 0
        centres = np.bincount(bins, shares * scores)[used] / masses[used]
        return cls(centres, masses[used] / masses.sum(), response)

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        return self.response.mean(self.scores + levels[..., None]) @ self.shares

    def slope(self, levels: np.ndarray) -> np.ndarray:
        return self.response.slope(self.scores + levels[..., None]) @ self.shares


@dataclass(frozen=True)
class Carried:
    """A provider whose level on its own patients is v has the result `curve(v + shift)` on the target.

    shift  (providers,) what its expected departures add
    gaps   (providers, terms + kinds) the target's case mix, as it matters to that provider, less its own
    moved  its departures along those gaps
    """

    curve: ResultCurve
    shift: np.ndarray
    gaps: np.ndarray
    moved: Along


@dataclass(frozen=True)
class Effects:
    """The model without the providers' levels, and without any patient.

    common     (terms,) the common slopes, whose covariance is root @ root.T
    centres    (providers, terms + kinds) each one's case mix, weighted by information. Its level is that of
               its own patients, so its departures are measured from here.
    reference  (terms + kinds,) the same for all providers together
    highest    the greatest common score that a patient is given
    """

    kinds: Kinds
    link: Link
    common: np.ndarray
    root: np.ndarray
    centres: np.ndarray
    reference: np.ndarray
    highest: float
    departures: Departures

    @cached_property
    def from_reference(self) -> Along:
        """Each provider's departures, from the reference to its own case mix."""
        return self.departures.along(self.centres - self.reference)

    def scores(self, design: np.ndarray) -> np.ndarray:
        """(patients,) the common part."""
        return np.minimum(design @ self.common, self.highest)

    def carry(self, patients: TargetFeatures, levels: np.ndarray, response: Response) -> Carried:
        """The shifts are exact at these (providers,) `levels`, and change little near them."""
        scores = self.scores(patients.design)
        curve = ResultCurve.of(scores, patients.shares, response)
        terms, shares, scores = self._thinned(patients, scores, float(np.median(levels)))
        slopes, jumps = self.departures.expected()
        columns = np.append(self.departures.active, np.arange(len(self.common), terms.shape[1]))
        own = np.hstack([slopes, jumps])
        added = own @ terms[:, columns].T - (own * self.centres[:, columns]).sum(axis=1)[:, None]

        plain = scores + levels[:, None]
        gradient = np.abs(response.slope(plain + added)) * shares + 1e-300
        gradient /= gradient.sum(axis=1)[:, None]
        shift = (gradient * added).sum(axis=1)
        uneven = np.ptp(added, axis=1) > 0.02
        shift[uneven] = _equivalent(response, plain[uneven], added[uneven], shares, shift[uneven])
        gaps = gradient @ terms - self.centres
        return Carried(curve, shift, gaps, self.departures.along(gaps))

    def _thinned(
        self, patients: TargetFeatures, scores: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms and kinds, shares and scores of a sample of a large target.

        It is evenly spaced in order of risk, denser where risk matters more, and moved to the means of the
        whole. It keeps the cost linear in providers.
        """
        x, design, shares = patients.x, patients.design, patients.shares
        size = int(np.clip(WORK / len(self.centres), FEWEST, SAMPLE))
        if len(x) <= size:
            return np.hstack([design, self.kinds(x)]), shares, scores
        slope = self.link.slope(scores + level)
        matters = shares * slope / (shares @ slope)
        order = np.argsort(scores.round(9), kind="stable")
        # Just off the middle, so that no mark falls on the boundary between two patients.
        marks = 2 * (np.arange(size) + 1 / np.sqrt(4.1)) / size
        rows = order[np.searchsorted(np.cumsum((shares + matters)[order]), marks)]
        sampled = shares[rows] / (shares + matters)[rows]
        sampled /= sampled.sum()
        terms = np.hstack([design[rows], self.kinds(x[rows])])
        everyone = Groups.of_sizes(np.array([len(x)]))
        whole = np.append(matters @ design, self.kinds.bands(x).sums(everyone, matters[:, None]))
        terms += whole - np.average(terms, axis=0, weights=sampled * slope[rows] + 1e-300)
        return terms, sampled, scores[rows]


def _equivalent(
    response: Response, scores: np.ndarray, added: np.ndarray, shares: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """For each row of `scores`, the one shift that gives the same mean result as `added` does."""
    wanted = response.mean(scores + added) @ shares
    low, high = added.min(axis=1), added.max(axis=1)
    for _ in range(20):
        moved = scores + shift[:, None]
        slope = response.slope(moved) @ shares
        gap = wanted - response.mean(moved) @ shares
        step = np.divide(gap, slope, out=np.zeros(len(gap)), where=np.abs(slope) > 1e-12).clip(-1, 1)
        shift = np.clip(shift + step, low, high)
        if np.abs(step).max(initial=0) < 1e-3:
            break
    return shift
