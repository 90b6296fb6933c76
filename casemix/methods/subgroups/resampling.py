"""The bootstrap: patients are resampled, and the weights solved again."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.methods.core import Mapper, Outcome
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
    patient: np.ndarray | None
    method: str
    bandwidth: float | None

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        # People are numbered by their first row, so that their ids change no draw.
        person = np.arange(len(self.y)) if self.patient is None else pd.factorize(self.patient)[0]
        people = person.max() + 1
        copies = np.bincount(rng.integers(people, size=people), minlength=people)
        rows = np.repeat(np.arange(len(self.y)), copies[person])
        # Subgroups without overlap are gone already. To drop the worst replicates would hide variance.
        none = np.zeros(len(self.sample.names), bool)
        weighting = weigh_without(self.sample.take(rows), self.method, none, self.bandwidth)
        arms, shares = shares_of(weighting)
        estimates = np.full(len(self.sample.names), np.nan)
        estimates[weighting.estimable] = ((arms[0] - arms[1]) * self.y[rows][weighting.kept]) @ shares
        return estimates


def bootstrap_columns(
    weighting: Weighting,
    outcome: Outcome,
    wanted: np.ndarray,
    replicates: int,
    confidence: float,
    seed: int,
    mapper: Mapper,
) -> dict[str, np.ndarray]:
    """For each `wanted` group, its usable replicates, standard error and percentile interval."""
    kept = outcome.take(weighting.kept)
    scheme = Resample(weighting.sample, kept.y, kept.patient, weighting.method, weighting.bandwidth)
    draws = repeat(scheme, replicates, seed, mapper) if wanted.any() else np.empty((0, len(wanted)))
    found = percentiles(np.array(draws), wanted, confidence)
    return {f"bootstrap_{name}": values for name, values in found.items()}
