"""What lies behind a provider's gap: the kinds of patient it is in, and what could explain it away."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from casemix.methods.compare.provider_tests import Tests

RISK = "(expected result)"
THIRDS = ("lowest third", "middle third", "highest third")
# Beside the thirds of risk, each provider keeps this many kinds, of at least so many patients.
KEPT, FEWEST = 3, 5


def excess_table(tests: Tests, of_average: bool) -> pd.DataFrame:
    """For each provider: its patients by thirds of expected result, then the kinds that stand out most.

    A kind stands out by how far it departs from the provider's own overall gap, in the direction of that gap.
    Against the average, each kind has a level of its own, so that a target of such patients expects the same.
    """
    risk, cohort = tests.risk, tests.risk.cohort
    kinds, counted = list(_kinds(tests)), cohort.spread(tests.counted)
    sums = []
    for covariate, _, rows in kinds:
        own_level = of_average and covariate != RISK and (rows & counted).any()
        expected = risk.mean(risk.score + (risk.level_of(rows & counted) if own_level else tests.level))
        sums.append([cohort.sums(each * rows) for each in (1.0, risk.observed_as_read, expected)])
    patients, observed, due = np.transpose(sums, (1, 2, 0))
    events = risk.outcome.family.counts_events
    size, whole = (due, tests.expected) if events else (patients, tests.patients)
    gap = (tests.observed - tests.expected)[:, None]
    beyond = (observed - due - gap * size / whole.clip(min=1e-9)[:, None]) / np.sqrt(size.clip(min=1))
    beyond = np.where((patients >= FEWEST) & ((observed - due) * gap > 0), beyond * np.sign(gap), -np.inf)
    beyond[:, : len(THIRDS)] = np.inf
    order = np.argsort(-beyond.round(9), axis=1, kind="stable")[:, : len(THIRDS) + KEPT]
    provider, place = np.nonzero(
        (np.take_along_axis(beyond, order, 1) > 0) & (np.take_along_axis(patients, order, 1) > 0)
    )
    kind = order[provider, place]
    names = pd.DataFrame([each[:2] for each in kinds], columns=["covariate", "level"]).astype("string")
    table = names.iloc[kind].reset_index(drop=True)
    table.insert(0, "provider", cohort.providers[provider])
    at = provider, kind
    return table.assign(patients=patients[at].astype(int), observed=observed[at], expected=due[at])


def _kinds(tests: Tests) -> Iterator[tuple[str, str, np.ndarray]]:
    cohort, result = tests.risk.cohort, (tests.risk.score * tests.sign).round(9)
    third = np.searchsorted(np.quantile(result, [1 / 3, 2 / 3]), result)
    yield from ((RISK, name, third == k) for k, name in enumerate(THIRDS))
    for column, values in zip(cohort.coded.columns, cohort.x.T, strict=True):
        if column.sources:
            continue
        if column.level is not None:
            yield str(column.covariate), column.level, values > 0
            continue
        low, high = np.quantile(values, [1 / 3, 2 / 3], method="inverted_cdf")
        for words, cut, rows in (("up to", low, values <= low), ("over", high, values > high)):
            yield str(column.covariate), f"{words} {round(cut * column.sd + column.mean, 9):z.6g}", rows


# VanderWeele and Ding (2017) take a gap of one standard deviation for a risk ratio of exp(0.91).
LOG_RATIO_PER_SD = 0.91


def sensitivity_table(tests: Tests, flagged: np.ndarray, false_discovery_rate: float) -> pd.DataFrame:
    """A row for each flagged provider.

    `shift` is how far its expected result would have to move for the flag to go. `strength` is the E-value of
    that: a factor that multiplies risk by this much, and is this many times as common among its patients (or
    as rare), would just do it. The `recorded` covariate is the one that moves its expected result most.
    """
    risk, cohort = tests.risk, tests.risk.cohort
    tested, found = np.isfinite(tests.deviates).sum(), (tests.q_values <= false_discovery_rate).sum()
    critical = -ndtri(false_discovery_rate * max(found, 1) / max(tested, 1) / 2)
    near, far = np.zeros(len(cohort)), np.where(flagged, tests.likelihood.peak(), 0)
    excess = np.where(flagged, np.abs(tests.deviates) - critical, 1)
    shortfall = np.full(len(cohort), -critical)
    # The deviate is nearly linear in the shift, so false position needs few steps.
    for _ in range(6 * flagged.any()):
        needed = np.where(flagged, near + (far - near) * excess / (excess - shortfall), 0)
        left = tests.likelihood.shifted(needed).deviates() * np.sign(far) - critical
        near, excess = np.where(left > 0, needed, near), np.where(left > 0, left, excess / 2)
        far, shortfall = np.where(left > 0, far, needed), np.where(left > 0, shortfall / 2, left)
    needed = np.where(flagged, near + (far - near) * excess / (excess - shortfall), 0)

    names = [
        column.sources[0] if len(column.sources) == 1 else column.covariate for column in cohort.coded.columns
    ]
    covariates, which = np.unique(np.array(list(map(str, names)), object), return_inverse=True)
    weights = risk.information(risk.score + tests.level) * tests.rows
    moments = cohort.weighted_case_mix(weights)
    gaps = moments / cohort.sums(weights).clip(min=1e-300)[:, None] - moments.sum(axis=0) / max(
        weights.sum(), 1e-300
    )
    moves = np.column_stack([(gaps * risk.slopes) @ np.eye(len(covariates))[which], np.zeros(len(cohort))])
    strongest = np.abs(moves).argmax(axis=1)
    shift, strength = _described(tests, np.zeros(len(cohort)), needed)
    recorded_shift, recorded_strength = _described(
        tests, -moves[np.arange(len(cohort)), strongest] * flagged, 0 * needed
    )
    table = {
        "provider": cohort.providers,
        "shift": shift,
        "strength": strength,
        "recorded": np.array([*covariates, None], object)[strongest],
        "recorded_shift": recorded_shift,
        "recorded_strength": recorded_strength,
    }
    return pd.DataFrame(table)[flagged].reset_index(drop=True)


def _described(tests: Tests, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A move between two levels, as the change in the provider's mean result and as an E-value."""
    risk, cohort = tests.risk, tests.risk.cohort
    rows = tests.rows & cohort.spread(before != after)
    labels, score = cohort.labels[rows], risk.score[rows] + tests.level
    old, new = (
        np.bincount(labels, risk.result(score + levels[labels]), len(cohort)) / tests.patients.clip(min=1)
        for levels in (before, after)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        if tests.plain.common:
            gap = np.log((1 - new) / (1 - old))
        elif risk.has_ratios:
            gap = np.log(new / old)
        else:
            gap = LOG_RATIO_PER_SD * (new - old) / cohort.centred(risk.observed - risk.expected).std()
    ratio = np.exp(np.minimum(np.abs(np.nan_to_num(gap)), 50))
    return new - old, ratio + np.sqrt(ratio * (ratio - 1))
