"""What a cohort can and cannot show, from outcomes simulated on its own patients.

The real outcomes only teach the risk model how covariates matter. No provider's own result is used.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from casemix.common.errors import InputError
from casemix.methods.compare.provider_tests import SIGNALS, Tests
from casemix.methods.compare.withheld import without_a_test
from casemix.methods.core import Mapper
from casemix.methods.core.parallel import generator, in_process, repeat
from casemix.methods.model.effects import ResultCurve
from casemix.methods.model.measurements import MeasurementRisk
from casemix.methods.model.preparation import completed
from casemix.methods.model.risk import RiskModel
from casemix.methods.numerics.target_patients import at_risk
from casemix.methods.standardize.analysis import Analysis, Shared

POWER = 0.8
# The usual line for comparing one provider with another.
RELIABLE = 0.7
# Assumed spreads between providers, as multiples of the risk model's usual one.
SPREADS = {"small": 0.5, "moderate": 1.0, "large": 2.0}
SIZES = {"small": 0.1, "typical": 0.5, "large": 0.9}
STREAM, SKEWED_STREAM = (7,), (12,)
# The fewest and most trials of a skewed outcome's test, and the trials times patients to aim for.
TRIALS, TRIAL_WORK = (40, 150), 5_000_000


@dataclass(frozen=True)
class Forecast:
    """detectable   for three sizes of provider, the true results that give a signal four times in five
    reliability  for each assumed spread: a typical provider's reliability, and the cohorts to pool
    methods      each method's error, coverage and width, and the share of providers that it has a result for;
                 None if patients have several rows, whose likeness the simulation would miss
    """

    average: float
    detectable: pd.DataFrame
    reliability: pd.DataFrame
    methods: pd.DataFrame | None


def forecast(
    analysis: Analysis, methods: Sequence[str], replicates: int, mapper: Mapper = in_process
) -> Forecast:
    # Times to an event can be simulated only from hazards.
    model = analysis.model.in_form(analysis.outcome.family.model)
    risk, patients = model.risk, at_risk(analysis.cohort, analysis.target, analysis.outcome)
    tests = Tests.of(risk, analysis.plain_tests.rows)
    scores = model.scores(patients.x) if analysis.target.rows is None else risk.score[analysis.target.rows]
    results = ResultCurve.of(scores + tests.level, patients.shares, risk.response)

    tested = np.flatnonzero(np.isfinite(tests.precision))
    if not len(tested):
        reason = without_a_test(tests).sentences[0]
        raise InputError(f"No provider can be compared on {analysis.outcome.name!r}. {reason}")
    chosen = {name: _ordinary(tests, tested, share) for name, share in SIZES.items()}
    # A flag among providers that are otherwise alike must pass the strictest of its thresholds.
    levels = SIGNALS | {"flag": 1 - analysis.inference.false_discovery_rate / len(tested)}
    detectable = [
        (name, tests.patients[j], signal, *results(ends)[:: tests.sign])
        for name, j in chosen.items()
        for signal, ends in zip(
            levels, detectable_levels(tests, j, [*levels.values()], analysis.seed), strict=True
        )
    ]
    reliability = []
    for name, multiple in SPREADS.items():
        spread = multiple * risk.usual_spread
        ratio = spread**2 * tests.precision[chosen["typical"]]
        gap = np.ptp(results(np.array([-spread, spread]))) / 2
        reliability.append((name, gap, ratio / (1 + ratio), np.ceil(RELIABLE / (1 - RELIABLE) / ratio)))
    tried = None
    if analysis.outcome.patient is None:
        # Weights never see outcomes, so one set serves every replicate.
        planned = [analysis.varied(settings=analysis.settings.by(method)) for method in methods]
        planned = [each.given(weights=each.weights) for each in planned]
        once = partial(_trial, planned, risk, results)
        trials = pd.concat(repeat(once, replicates, analysis.seed, mapper, STREAM))
        found = trials.groupby("method", sort=False).mean()
        tried = found.assign(error=np.sqrt(found["error"])).reset_index()
    return Forecast(
        float(results(np.zeros(1))[0]),
        pd.DataFrame(detectable, columns=["provider", "patients", "signal", "below", "above"]),
        pd.DataFrame(reliability, columns=["spread", "gap", "reliability", "cohorts"]),
        tried,
    )


def _ordinary(tests: Tests, tested: np.ndarray, share: float) -> int:
    """Among the providers near this quantile of size, the one whose test has the middle precision."""
    by_size, reach = tested[np.argsort(tests.patients[tested], kind="stable")], len(tested) // 20
    middle = int(share * len(tested))
    near = by_size[middle - reach : middle + reach + 1]
    return int(near[np.argsort(tests.precision[near], kind="stable")[len(near) // 2]])


def detectable_levels(tests: Tests, provider: int, limits: Sequence[float], seed: int) -> np.ndarray:
    """(limits, 2) the levels below and above the average at which the test has the wanted power."""
    found = np.array([_detectable(tests, provider, limit) for limit in limits])
    if not (isinstance(tests.risk, MeasurementRisk) and tests.risk.relative) or np.isnan(found).any():
        return found
    rng, deviates = generator(seed, 0, SKEWED_STREAM), ndtri((1 + np.array(limits)) / 2)
    return np.column_stack([_by_trial(tests, provider, rough, deviates, rng) for rough in found.T])


def _by_trial(
    tests: Tests, provider: int, rough: np.ndarray, wanted: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For a skewed outcome, whose test is less powerful than a normal one, since it allows for the tail.

    The test is run on simulated outcomes, at levels about the `rough` ones. A parabola through the deviates,
    lowered until four in five lie above it, gives the level at which each `wanted` deviate is passed.
    """
    risk, side = tests.risk, np.sign(rough[0])
    trials = int(np.clip(TRIAL_WORK / len(risk.score), *TRIALS))
    sizes, own = (
        np.linspace(0.7 * abs(rough).min(), 2 * abs(rough).max(), trials),
        risk.cohort.labels == provider,
    )
    deviates = np.empty(trials)
    for k, size in enumerate(sizes):
        outcome = risk.simulated(risk.score + side * size * own, rng)
        deviates[k] = side * Tests.of(replace(risk, outcome=outcome), tests.rows).deviates[provider]
    usual = np.polynomial.Polynomial.fit(sizes, np.nan_to_num(deviates), 2)(sizes)
    unlucky = np.maximum.accumulate(usual) + np.nanquantile(deviates - usual, 1 - POWER)
    return side * np.interp(wanted, unlucky, sizes, right=np.nan)


def _detectable(tests: Tests, provider: int, level: float) -> np.ndarray:
    """The levels on each side at which the test has the wanted power; NaN if no level is enough.

    On the scale where the variance is even, the mean deviate grows by the root of the information.
    """
    risk, rows, own = tests.risk, tests.risk.cohort.slices[provider], tests.precision[provider]
    steps, ends = np.sinh(np.linspace(0, 5, 60)) * 0.3 / np.sqrt(own), []
    for sign in (-1, 1):
        shifts = tests.level + sign * np.minimum(steps, 50)
        information = np.array(
            [risk.information(risk.score + each)[rows] @ tests.rows[rows] for each in shifts]
        )
        roots = np.sqrt(own * information / information[0])
        reached = np.concatenate([[0], np.cumsum(np.diff(steps) * (roots[1:] + roots[:-1]) / 2)])
        ends.append(sign * np.interp(ndtri((1 + level) / 2) + ndtri(POWER), reached, steps, right=np.nan))
    return np.array(ends)


def _trial(
    planned: list[Analysis], risk: RiskModel, results: ResultCurve, rng: np.random.Generator
) -> pd.DataFrame:
    cohort = planned[0].cohort
    levels = rng.normal(0, SPREADS["moderate"] * risk.usual_spread, len(cohort))
    outcome = completed(cohort, risk.simulated(risk.score + cohort.spread(levels), rng))
    truth = results(levels)
    shared = Shared()
    tried = [
        replace(each, outcome=replace(outcome, excess=None), bias_checks=None, singles=()).given(
            weights=each.weights, tuning=each.tuning, shared=shared
        )
        for each in planned
    ]
    tables = {"best estimate": tried[0].best.table} | {each.settings.method: each.estimates for each in tried}
    rows = [
        {
            "method": name,
            "error": ((table["estimate"] - truth) ** 2).mean(),
            "coverage": ((table["lower"] <= truth) & (truth <= table["upper"]))[
                table["lower"].notna()
            ].mean(),
            "width": (table["upper"] - table["lower"]).median(),
            "answered": table["estimate"].notna().mean(),
        }
        for name, table in tables.items()
    ]
    return pd.DataFrame(rows)
