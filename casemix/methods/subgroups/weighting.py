"""Solve the weights for a sample by any of the subgroup methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from casemix.errors import InputError
from casemix.methods.subgroups import kernel, parametric
from casemix.methods.subgroups.kgsbps import kgsbps
from casemix.methods.subgroups.overlap import comparable
from casemix.methods.subgroups.problem import Fitted
from casemix.methods.subgroups.sample import MAX_CONSTRAINTS, Sample

FITS: dict[str, Callable[[Sample], Fitted]] = {
    "gsbps": parametric.gsbps,
    "kgsbps": kgsbps,
    "logistic": parametric.logistic,
    "logistic_by_subgroup": parametric.logistic_by_subgroup,
    "cbps": parametric.cbps,
    "sbps": parametric.sbps,
}
NEED_DISJOINT = ("logistic_by_subgroup", "sbps")


@dataclass(frozen=True)
class Weighting:
    """`kept` marks the patients who have counterparts. `sample` and `weights` hold only those."""

    method: str
    kept: np.ndarray
    sample: Sample
    fitted: Fitted

    @cached_property
    def weights(self) -> np.ndarray:
        return self.fitted.weights(len(self.sample.x))

    @cached_property
    def estimable(self) -> np.ndarray:
        """(groups,) has both arms, and a weight for every patient."""
        return self.sample.has_both_arms & ~self.sample.members[np.isnan(self.weights)].any(axis=0)

    @property
    def bandwidth(self) -> float | None:
        table = self.fitted.bandwidths
        return None if table is None else float(table["bandwidth"][table["chosen"]].max())


def require_suitable(sample: Sample, method: str) -> None:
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
    columns = {"gsbps": sample.x.shape[1], "kgsbps": kernel.MAX_FEATURES}.get(method, 0)
    if (constraints := (len(usable) + 1) * (columns + 1)) > MAX_CONSTRAINTS:
        raise InputError(
            f"With {len(usable)} overlapping subgroups, {method} has {constraints:,} balance conditions, and "
            f"the limit is {MAX_CONSTRAINTS:,}. Analyse each set of disjoint subgroups on its own."
        )


def weigh(sample: Sample, method: str, bandwidth: float | None = None) -> Weighting:
    """`bandwidth` spares kgsbps its tuning."""
    kept = comparable(sample)
    sample = sample if kept.all() else sample.take(kept)
    if not sample.has_both_arms[sample.overall]:
        return Weighting(method, kept, sample, Fitted([]))
    fit = FITS[method] if bandwidth is None else partial(kgsbps, bandwidth=bandwidth)
    return Weighting(method, kept, sample, fit(sample))
