"""A risk model as a reader checks it: its coefficients, and how well expected outcomes match observed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from casemix.methods.core import Cohort
from casemix.methods.core.columns import MISSING, Coded
from casemix.methods.core.families.count import COUNT
from casemix.methods.core.families.family import Family
from casemix.methods.model.risk import RiskModel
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
    together = _tied_pairs(time[struck])
    alike = _tied_pairs(np.column_stack([time, ranks])[struck])
    return (1 + (lead + together - alike) / (pairs - together)) / 2 if pairs > together else np.nan


def event_fit(y: np.ndarray, risk: np.ndarray) -> dict[str, float]:
    bounded = risk.clip(EDGE, 1 - EDGE)
    varies = np.ptp(logit(bounded)) > 1e-6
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
        patients = int(own.sum())
        if patients >= FEWEST_PATIENTS or grouping == OVERALL:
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
        values = {level: own for level, own in values.items() if (own > 0).any()}
        common = sorted(values, key=lambda level: -int(np.sum(values[level] > 0)))[:MOST_LEVELS]
        yield from ((str(covariate), str(level), values[level] > 0) for level in values if level in common)
    if len(cohort) >= FEWEST_PATIENTS:
        yield from ((BY_SIZE, name, own) for name, own in _bands(cohort.spread(cohort.sizes), 3))


def _bands(values: np.ndarray, parts: int) -> Iterator[tuple[str, np.ndarray]]:
    """About equal groups, named by their ranges. Equal values stay together, and NaN is in none."""
    known = ~np.isnan(values)
    cuts = np.quantile(values[known], np.arange(1, parts) / parts, method="inverted_cdf")
    distinct = np.unique(values[known])
    if len(distinct) <= parts:
        cuts = distinct
    band = np.searchsorted(np.unique(cuts), values)
    for k in np.unique(band[known]):
        low, high = (f"{end(values[own]):z.4g}" for own in [known & (band == k)] for end in (np.min, np.max))
        yield low if low == high else f"{low} to {high}", known & (band == k)


INTERCEPT = "(intercept)"
# On a logarithmic scale, a level this far from its reference has no events, or only events.
UNBOUNDED = 10
CONFOUNDED = "It cannot be told apart from other covariates, or from the providers."
SEPARATED = "Its patients, or those of its reference, all had the same outcome."


def coefficient_table(risk: RiskModel, unit: float, logarithmic: bool, confidence: float) -> pd.DataFrame:
    """The score times `unit` is on the scale to report. If that is `logarithmic`, ratios are given too."""
    coded = risk.cohort.coded
    imputed = [
        risk.imputed is not None and c.level == MISSING and c.covariate in coded.imputed
        for c in coded.columns
    ]
    references = _references(coded, imputed)
    sds, rows, contrasts = np.array([column.sd for column in coded.columns]), [], []
    origin = -np.array([column.mean for column in coded.columns]) / sds
    for k, column in enumerate(coded.columns):
        reference, contrast = references.get(column.covariate), np.eye(1, len(sds), k)[0] / sds
        if reference == k:
            origin += contrast
            continue
        if imputed[k]:
            continue
        if reference is not None:
            contrast[reference] = -1 / sds[reference]
        level = None if reference is None else coded.columns[reference].level
        rows.append((column.name, str(column.covariate), column.level, level))
        contrasts.append(contrast)
    # The level is best known at the patients' centre, where it is independent of the slopes.
    weights = risk.information(risk.score)
    shares = weights / weights.sum()
    matrix = np.array([origin - shares @ risk.cohort.x, *contrasts])
    values, variances = matrix @ risk.slopes, ((matrix @ risk.root) ** 2).sum(axis=1)
    values[0] += shares @ risk.score
    variances[0] += (np.var(getattr(risk, "within", 0)) or getattr(risk, "scale", 1)) / weights.sum()
    table = pd.DataFrame(
        [(INTERCEPT, None, None, None), *rows], columns=["term", "covariate", "level", "reference"]
    )
    scaled = matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(min=1e-300)
    confounded = np.linalg.norm(scaled @ risk.unknown, axis=1) > 1e-6
    separated = logarithmic & table["level"].notna().to_numpy() & (np.abs(values) > UNBOUNDED)
    reason = np.select([confounded, separated], [CONFOUNDED, SEPARATED], "")
    known = np.where(reason == "", unit, np.nan)
    return with_limits(table, values * known, np.sqrt(variances) * known, logarithmic, confidence).assign(
        reason=reason
    )


def with_limits(
    terms: pd.DataFrame, values: np.ndarray, se: np.ndarray, logarithmic: bool, confidence: float
) -> pd.DataFrame:
    margin = ndtri((1 + confidence) / 2) * se
    table = terms.astype("string").assign(
        estimate=values, se=se, lower=values - margin, upper=values + margin
    )
    ratios = np.exp(table[["estimate", "lower", "upper"]].clip(upper=700))
    ratios.loc[(table["term"] == INTERCEPT).to_numpy(bool) | (not logarithmic)] = np.nan
    return table.join(ratios.set_axis(["ratio", "ratio_lower", "ratio_upper"], axis="columns"))


def _references(coded: Coded, imputed: list[bool]) -> dict[str, int]:
    """The place of the commonest level, for each covariate whose levels cover every patient."""
    places: dict[str, list[int]] = {}
    for k, column in enumerate(coded.columns):
        places.setdefault(column.covariate, []).append(k)
    return {
        name: max(own, key=lambda k: coded.columns[k].mean * (not imputed[k]))
        for name, own in places.items()
        if all(coded.columns[k].level is not None for k in own)
        and abs(sum(coded.columns[k].mean for k in own) - 1) < 1e-9
    }


def _tied_pairs(keys: np.ndarray) -> float:
    _, sizes = np.unique(keys, axis=0, return_counts=True)
    return float(np.sum(sizes * (sizes - 1)) / 2)
