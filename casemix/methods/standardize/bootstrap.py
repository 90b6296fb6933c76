"""Percentile intervals from joint draws of all providers' estimates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.methods.core import Cohort, Family, Fit, Note, Outcome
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


def too_rare_to_resample(cohort: Cohort, outcome: Outcome) -> list[Note]:
    if np.median(outcome.family.rarer(cohort.sums(outcome.y), cohort.sizes)) >= FEW_EVENTS:
        return []
    text = (
        "Providers have too few events for resampling patients, so the bootstrap intervals are too narrow. "
        'Use the default intervals, or scheme "outcomes".'
    )
    return [Note(text, warning=True)]
