"""Solve the weights for a sample by any of the subgroup methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from casemix.common.errors import InputError
from casemix.methods.subgroups import parametric
from casemix.methods.subgroups.kgsbps import MAX_FEATURES, kgsbps
from casemix.methods.subgroups.overlap import comparable, separated
from casemix.methods.subgroups.propensity import FittedWeights
from casemix.methods.subgroups.sample import MAX_CONSTRAINTS, ArmPatients

FITS: dict[str, Callable[[ArmPatients], FittedWeights]] = {
    "gsbps": parametric.gsbps,
    "kgsbps": kgsbps,
    "logistic": parametric.logistic,
    "logistic_by_subgroup": parametric.logistic_by_subgroup,
    "cbps": parametric.cbps,
    "sbps": parametric.sbps,
}
NEED_DISJOINT = ("logistic_by_subgroup", "sbps")
MOST_RETRIES = 3


@dataclass(frozen=True)
class Weighting:
    """`kept` marks the patients who have counterparts. `sample` and `weights` hold only those.

    `separated` marks the groups whose arms do not overlap, which get no estimate.
    """

    method: str
    kept: np.ndarray
    sample: ArmPatients
    fitted: FittedWeights
    separated: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        return self.fitted.weights(len(self.sample.x))

    @cached_property
    def estimable(self) -> np.ndarray:
        """(groups,) has arms that overlap, and a weight for every patient."""
        weighted = ~self.sample.members[np.isnan(self.weights)].any(axis=0)
        return self.sample.has_both_arms & weighted & ~self.separated

    @property
    def bandwidth(self) -> float | None:
        table = self.fitted.bandwidths
        return None if table is None else float(table["bandwidth"][table["chosen"]].max())


def require_suitable(sample: ArmPatients, method: str) -> None:
    if sample.disjoint:
        return
    usable = np.sort(sample.subgroups)
    if method in NEED_DISJOINT:
        members = sample.members[:, usable]
        first, second = usable[np.argwhere(np.triu(members.T @ members, 1))[0]]
        raise InputError(
            f"Method {method!r} needs disjoint subgroups, but {sample.names[first]!r} and "
            f"{sample.names[second]!r} overlap. Use gsbps, kgsbps, logistic or cbps, or redraw the subgroups."
        )
    columns = {"gsbps": sample.x.shape[1], "kgsbps": MAX_FEATURES}.get(method, 0)
    constraints = (len(usable) + 1) * (columns + 1)
    if constraints > MAX_CONSTRAINTS:
        raise InputError(
            f"With {len(usable)} overlapping subgroups, {method} has {constraints:,} balance conditions, and "
            f"the limit is {MAX_CONSTRAINTS:,}. Analyse each set of disjoint subgroups on its own."
        )


def weigh(sample: ArmPatients, method: str) -> Weighting:
    """A subgroup whose arms cannot be made alike is set aside, so that it does not spoil the others."""
    apart = separated(sample)
    first = found = weigh_without(sample, method, apart)
    for _ in range(MOST_RETRIES):
        if found.fitted.hardest is None:
            break
        apart = apart | (np.arange(len(apart)) == found.fitted.hardest)
        if not _remaining(sample, apart).any():
            break
        found = weigh_without(sample, method, apart)
    return first if found.fitted.failure else found


def _remaining(sample: ArmPatients, apart: np.ndarray) -> np.ndarray:
    return sample.members[:, :-1][:, apart[:-1]].sum(axis=1) == 0


def weigh_without(
    sample: ArmPatients, method: str, apart: np.ndarray, bandwidth: float | None = None
) -> Weighting:
    """Leave out the patients of the subgroups that are `apart`. `bandwidth` spares kgsbps its tuning."""
    kept, apart = _remaining(sample, apart), apart.copy()
    if len(np.unique(sample.treated[kept])) < 2:
        # With no one else to protect, the method is tried, so that its balance or its failure can be seen.
        kept[:], apart[-1] = True, apart.any()
    elif not kept.all():
        apart[-1] = separated(sample.take(kept))[-1]
    kept[kept] = comparable(sample if kept.all() else sample.take(kept))
    sample = sample if kept.all() else sample.take(kept)
    if not sample.has_both_arms[sample.overall]:
        return Weighting(method, kept, sample, FittedWeights([]), apart)
    fit = FITS[method] if bandwidth is None else partial(kgsbps, bandwidth=bandwidth)
    return Weighting(method, kept, sample, fit(sample), apart)
