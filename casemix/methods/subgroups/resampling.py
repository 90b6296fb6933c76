"""The bootstrap: patients are resampled, and the weights solved again."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core.parallel import Mapper
from casemix.methods.standardize.bootstrap import MIN_USABLE, draw
from casemix.methods.subgroups.sample import Sample
from casemix.methods.subgroups.sandwich import shares_of
from casemix.methods.subgroups.weighting import Weighting, weigh


@dataclass(frozen=True)
class Resample:
    """Each replicate relaxes what it must. The kernel keeps the bandwidth that was chosen."""

    sample: Sample
    y: np.ndarray
    method: str
    bandwidth: float | None

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        rows = np.sort(rng.integers(len(self.y), size=len(self.y)))
        weighting = weigh(self.sample.take(rows), self.method, self.bandwidth)
        arms, shares = shares_of(weighting)
        estimates = np.full(len(self.sample.names), np.nan)
        estimates[weighting.estimable] = ((arms[0] - arms[1]) * self.y[rows][weighting.kept]) @ shares
        return estimates


def bootstrap_columns(
    weighting: Weighting,
    y: np.ndarray,
    wanted: np.ndarray,
    replicates: int,
    confidence: float,
    seed: int,
    mapper: Mapper,
) -> dict[str, np.ndarray]:
    """For each `wanted` group, its usable replicates, standard error and percentile interval."""
    usable, found = np.zeros(len(wanted), int), np.full((3, len(wanted)), np.nan)
    if wanted.any():
        scheme = Resample(weighting.sample, y[weighting.kept], weighting.method, weighting.bandwidth)
        draws = draw(scheme, replicates, seed, mapper)
        usable = np.isfinite(draws).sum(axis=0) * wanted
        for group in np.flatnonzero(usable >= max(MIN_USABLE * replicates, 2)):
            own = draws[np.isfinite(draws[:, group]), group]
            found[:, group] = own.std(ddof=1), *np.quantile(own, [(1 - confidence) / 2, (1 + confidence) / 2])
    names = ("replicates", "se", "lower", "upper")
    return {f"bootstrap_{name}": values for name, values in zip(names, [usable, *found], strict=True)}
