"""The bootstrap: patients are resampled, and the weights solved again."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core import Mapper
from casemix.methods.core.parallel import repeat
from casemix.methods.numerics.percentiles import percentiles
from casemix.methods.subgroups.sample import Sample
from casemix.methods.subgroups.sandwich import shares_of
from casemix.methods.subgroups.weighting import Weighting, weigh_without


@dataclass(frozen=True)
class Resample:
    """Each replicate relaxes what it must. The kernel keeps the bandwidth that was chosen."""

    sample: Sample
    y: np.ndarray
    method: str
    bandwidth: float | None

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        rows = np.sort(rng.integers(len(self.y), size=len(self.y)))
        # Subgroups without overlap are gone already. To drop the worst replicates would hide variance.
        none = np.zeros(len(self.sample.names), bool)
        weighting = weigh_without(self.sample.take(rows), self.method, none, self.bandwidth)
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
    scheme = Resample(weighting.sample, y[weighting.kept], weighting.method, weighting.bandwidth)
    draws = repeat(scheme, replicates, seed, mapper) if wanted.any() else np.empty((0, len(wanted)))
    found = percentiles(np.array(draws), wanted, confidence)
    return {f"bootstrap_{name}": values for name, values in found.items()}
