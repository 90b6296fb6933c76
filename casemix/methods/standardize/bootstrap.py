"""Percentile intervals from joint draws of all providers' estimates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.core import Cohort, Family, Fit, Groups, Note, Outcome
from casemix.methods.numerics.percentiles import MIN_USABLE, percentiles

# Where the typical provider has fewer events than this, resampled intervals cover well under their level.
FEW_EVENTS = 10


@dataclass(frozen=True)
class Draws:
    """`values` is (replicates, providers). `intervals` has each one's replicates, se, lower and upper."""

    values: np.ndarray
    intervals: pd.DataFrame
    notes: list[Note]


def summarize(draws: np.ndarray, fit: Fit, family: Family, confidence: float) -> Draws:
    estimated, ends = np.isfinite(fit.estimate), ["lower", "upper"]
    table = pd.DataFrame(percentiles(draws, estimated, confidence))
    table[ends] = family.clip(table[ends].to_numpy())
    # Resampling a provider with no events gives the same value every time, which is no certainty.
    table.loc[~(table["upper"] - table["lower"] > 1e-9 * np.nan_to_num(fit.se)), ["se", *ends]] = np.nan
    withheld = int((estimated & table["se"].isna()).sum())
    text = (
        f"No bootstrap interval for {count(withheld, 'provider')}: under {MIN_USABLE:.0%} of "
        "replicates gave an estimate, or the interval had no width."
    )
    return Draws(draws, table, [Note(text)] if withheld else [])


def resample(
    cohort: Cohort, outcome: Outcome, rng: np.random.Generator
) -> tuple[Cohort, np.ndarray, np.ndarray]:
    """A resampled cohort, the row that each of its rows copies, and which providers have any patient in it.

    Patients are drawn within their provider. One who has several rows is drawn with all of them, at every
    provider, from among the patients of one of those.
    """
    if outcome.patient is None:
        rows = cohort.spread(cohort.starts[:-1]) + rng.integers(cohort.spread(cohort.sizes))
        return cohort.resampled(rows), rows, np.ones(len(cohort), bool)
    _, first, person = np.unique(outcome.patient, return_index=True, return_inverse=True)
    order, sizes = np.argsort(first), np.bincount(cohort.labels[first])
    homes = Groups.of_sizes(sizes[sizes > 0])
    drawn = order[homes.spread(homes.starts[:-1]) + rng.integers(homes.spread(homes.sizes))]
    copies = np.bincount(drawn, minlength=len(first))[person]
    # A cohort has no empty provider, so one that drew nobody keeps a row and is given no estimate.
    present = cohort.sums(copies) > 0
    copies[cohort.starts[:-1][~present]] = 1
    rows = np.repeat(np.arange(len(copies)), copies)
    return replace(cohort.resampled(rows), starts=Groups.of_sizes(cohort.sums(copies)).starts), rows, present


def too_rare_to_resample(cohort: Cohort, outcome: Outcome) -> list[Note]:
    family, events = outcome.family, cohort.sums(outcome.events)
    if np.median(events if family.timed else family.rarer(events, cohort.sizes)) >= FEW_EVENTS:
        return []
    text = (
        "Providers have too few events for resampling patients, so the bootstrap intervals are too narrow. "
        'Use the default intervals, or scheme "outcomes".'
    )
    return [Note(text, warning=True)]
