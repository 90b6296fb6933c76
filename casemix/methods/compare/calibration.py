"""How well expected outcomes match observed ones: overall, by risk, and in the main groups of patients."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from casemix.methods.core import Cohort
from casemix.methods.core.columns import MISSING
from casemix.methods.core.families.count import COUNT
from casemix.methods.core.families.family import Family
from casemix.methods.model.supplied import EDGE, recalibration

OVERALL, BY_RISK, BY_SIZE = "overall", "expected result", "provider size"
# Smaller groups say little about a model, and something about their patients.
FEWEST_PATIENTS = 20
MOST_LEVELS = 10


def c_statistic(y: np.ndarray, risk: np.ndarray) -> float:
    """The chance that a patient with the event has a higher risk than one without. A tie counts as half."""
    # Rounded, since equal patients' fitted risks can differ in the last bit.
    events, ranks = y.sum(), pd.Series(risk.round(12)).rank().to_numpy()
    return float((ranks @ y - events * (events + 1) / 2) / (events * (len(y) - events)))


def concordance(time: np.ndarray, events: np.ndarray, score: np.ndarray) -> float:
    """Harrell's c: how often the one of a pair who is known to have had the event first scores higher.

    Pairs are counted by the highest bit in which their ranks differ, which takes a sort for each bit.
    """
    ranks = np.unique(score.round(12), return_inverse=True)[1] + 1
    order = np.lexsort([ranks, -events, time])
    ranks, struck, time = ranks[order], events[order] > 0, time[order]
    lead, pairs = 0.0, float((len(time) - 1 - np.flatnonzero(struck)).sum())
    for bit in range(int(ranks.max()).bit_length()):
        at = np.argsort(ranks >> (bit + 1), kind="stable")
        shared, high = ranks[at] >> (bit + 1), (ranks[at] >> bit) & 1
        last, highs = np.searchsorted(shared, shared, "right") - 1, high.cumsum()
        above = highs[last] - highs
        lead += np.where(high, last - np.arange(len(at)) - above, -above) @ struck[at]
    # Events at one time are no pair. In this order each counted against the score, unless their scores tie.
    together, alike = (
        float(np.sum((n := np.unique(keys, axis=0, return_counts=True)[1]) * (n - 1)) / 2)
        for keys in (time[struck], np.column_stack([time, ranks])[struck])
    )
    return (1 + (lead + together - alike) / (pairs - together)) / 2 if pairs > together else np.nan


def event_fit(y: np.ndarray, risk: np.ndarray) -> dict[str, float]:
    varies = np.ptp(logit(bounded := risk.clip(EDGE, 1 - EDGE))) > 1e-6
    return {
        "c_statistic": c_statistic(y, risk),
        "brier": float(np.mean((y - risk) ** 2)),
        "calibration_slope": float(recalibration(bounded, y).coefficients[1]) if varies else np.nan,
    }


def calibration_table(
    cohort: Cohort, y: np.ndarray, expected: np.ndarray, score: np.ndarray, family: Family, confidence: float
) -> pd.DataFrame:
    """A row a group: its mean observed outcome with an interval, and its mean expected one.

    `z` is their difference in standard errors, with providers taken as the independent units. For a kind of
    patient, it leaves out the part of the difference that follows from which providers treated them.
    """
    quantile, residuals, rows = ndtri((1 + confidence) / 2), y - expected, []
    variances = family.variance(expected) if family.takes_risks else residuals**2
    # Where events are rare, a group that happens to have few also has tiny residuals.
    least = expected * (family.counts_events and not family.takes_risks)
    # A real difference between providers is not a fault of the model.
    pull = np.ones(len(y)) if not family.counts_events else variances if family.takes_risks else expected
    shifts = cohort.sums(residuals) / cohort.sums(pull).clip(min=1e-300) - residuals.sum() / pull.sum()
    within = residuals - pull * cohort.spread(shifts)
    for grouping, name, own in _groups(cohort, score):
        if (patients := int(own.sum())) >= FEWEST_PATIENTS or grouping == OVERALL:
            errors = residuals if grouping in (OVERALL, BY_SIZE) else within
            gap, parts = errors @ own / patients, cohort.sums(own.astype(float))
            clustered = np.sum((cohort.sums(errors * own) - parts * gap) ** 2)
            chance = np.sqrt(max(variances @ own, least @ own)) / patients
            z = gap / max(chance, np.sqrt(clustered) / patients, 1e-300)
            rows.append((grouping, name, patients, y @ own / patients, expected @ own / patients, chance, z))
    table = pd.DataFrame(rows, columns=["grouping", "group", "patients", "observed", "expected", "se", "z"])
    mean, margin = table["observed"].to_numpy(), quantile * table.pop("se").to_numpy()
    ends = mean - margin, mean + margin
    if family.takes_risks:
        ends = family.score_limits(mean, quantile**2 / table["patients"].to_numpy())
    elif family.counts_events:
        ends = COUNT.score_limits(mean, margin**2 / table["expected"].to_numpy().clip(min=1e-300))
    table.insert(4, "lower", ends[0])
    table.insert(5, "upper", ends[1])
    return table


def _groups(cohort: Cohort, score: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    yield OVERALL, "all patients", np.ones(len(score), bool)
    parts = int(np.clip(len(score) // (2 * FEWEST_PATIENTS), 1, 10))
    bands = [own for _, own in _bands(score.round(10), parts)]
    yield from ((BY_RISK, f"{k} of {len(bands)}", own) for k, own in enumerate(bands, 1))
    for covariate, columns in cohort.coded.covariates().items():
        values = {c.level: cohort.x[:, cohort.coded.columns.index(c)] for c in columns if c.sd}
        if None in values:
            known = values[MISSING] < 0 if MISSING in values else np.ones(len(score), bool)
            plain = np.where(known, values.pop(None) * columns[0].sd + columns[0].mean, np.nan).round(9)
            yield from ((str(covariate), name, own) for name, own in _bands(plain, 4))
        common = sorted(values, key=lambda level: -int(np.sum(values[level] > 0)))[:MOST_LEVELS]
        yield from ((str(covariate), str(level), values[level] > 0) for level in values if level in common)
    if len(cohort) >= FEWEST_PATIENTS:
        yield from ((BY_SIZE, name, own) for name, own in _bands(cohort.spread(cohort.sizes), 3))


def _bands(values: np.ndarray, parts: int) -> Iterator[tuple[str, np.ndarray]]:
    """About equal groups, named by their ranges. Equal values stay together, and NaN is in none."""
    known = ~np.isnan(values)
    cuts = np.quantile(values[known], np.arange(1, parts) / parts, method="inverted_cdf")
    if len(distinct := np.unique(values[known])) <= parts:
        cuts = distinct
    band = np.searchsorted(np.unique(cuts), values)
    for k in np.unique(band[known]):
        low, high = (f"{end(values[own]):z.4g}" for own in [known & (band == k)] for end in (np.min, np.max))
        yield low if low == high else f"{low} to {high}", known & (band == k)
