"""Joint draws of all providers' estimates, and percentile intervals from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.methods.core.cohort import Cohort
from casemix.methods.core.fit import Fit
from casemix.methods.core.notes import Note
from casemix.methods.core.outcome import Outcome
from casemix.methods.core.parallel import Mapper, batches_of, generator, in_process
from casemix.methods.core.targets import Target
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import estimator

# With fewer usable replicates than this, those that remain are a selected sample.
MIN_USABLE = 0.8
# Where the typical provider has fewer events than this, resampled intervals cover well under their level.
FEW_EVENTS = 10


@dataclass(frozen=True)
class Resample:
    """Patients resampled within their provider, and the weights solved again. The target stays fixed."""

    cohort: Cohort
    target: Target
    outcome: Outcome
    options: Options

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        rows = self.cohort.spread(self.cohort.starts[:-1]) + rng.integers(
            self.cohort.spread(self.cohort.sizes)
        )
        cohort, method = self.cohort.resampled(rows), estimator(self.options.method)
        target = self.target
        if target.rows is not None:
            # Its means stay, but methods that average over its patients need to know where they now are.
            members = target.rows[rows]
            if not members.any():
                return np.full(len(cohort.providers), np.nan)
            target = replace(target, rows=members)
        weights = method.weigh(cohort, target, self.options, lambda done: None)
        return method.fit(cohort, target, weights, self.outcome.take(rows), self.options).estimate


def too_rare_to_resample(cohort: Cohort, outcome: Outcome) -> list[Note]:
    events = cohort.sums(outcome.y)
    if not outcome.binary or np.median(np.minimum(events, cohort.sizes - events)) >= FEW_EVENTS:
        return []
    text = (
        "Providers have too few events for resampling patients, so the bootstrap intervals are too narrow. "
        'Use the default intervals, or scheme "outcomes".'
    )
    return [Note(text, warning=True)]


def draw(
    scheme: Callable[[np.random.Generator], np.ndarray],
    replicates: int,
    seed: int,
    mapper: Mapper = in_process,
) -> np.ndarray:
    """(replicates, providers). `scheme` is a fit's `redraw`, or a `Resample`."""
    return np.vstack(mapper(_draw_batch, (scheme, seed), batches_of(replicates)))


def _draw_batch(shared: tuple[Callable[[np.random.Generator], np.ndarray], int], batch: range) -> np.ndarray:
    scheme, seed = shared
    return np.array([scheme(generator(seed, replicate)) for replicate in batch])


def summarize(
    draws: np.ndarray, fit: Fit, binary: bool, confidence: float
) -> tuple[pd.DataFrame, list[Note]]:
    """Each provider's usable replicates, standard error and percentile interval."""
    estimated = np.isfinite(fit.estimate)
    usable = np.isfinite(draws).sum(axis=0) * estimated
    enough = usable >= max(MIN_USABLE * len(draws), 2)
    found = np.full((3, len(usable)), np.nan)
    if enough.any():
        found[0, enough] = np.nanstd(draws[:, enough], axis=0, ddof=1)
        found[1:, enough] = np.nanquantile(
            draws[:, enough], [(1 - confidence) / 2, (1 + confidence) / 2], axis=0
        )
    if binary:
        found[1:] = np.clip(found[1:], 0, 1)
    # Resampling a provider with no events gives the same value every time, which is no certainty.
    found[:, ~(found[2] - found[1] > 1e-9 * np.nan_to_num(fit.se))] = np.nan
    notes = []
    if withheld := int((estimated & np.isnan(found[0])).sum()):
        notes.append(
            Note(
                f"No bootstrap interval for {count(withheld, 'provider')}: under {MIN_USABLE:.0%} of "
                "replicates gave an estimate, or the interval had no width."
            )
        )
    return pd.DataFrame({"replicates": usable, "se": found[0], "lower": found[1], "upper": found[2]}), notes
