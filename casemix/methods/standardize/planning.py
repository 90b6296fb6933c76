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
from casemix.methods.core.parallel import in_process, repeat
from casemix.methods.model.effects import ResultCurve
from casemix.methods.model.measurements import MeanResiduals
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
STREAM = (7,)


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
        (name, tests.patients[j], signal, *results(detectable_levels(tests, j, level))[:: tests.sign])
        for name, j in chosen.items()
        for signal, level in levels.items()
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


def detectable_levels(tests: Tests, provider: int, level: float) -> np.ndarray:
    """The levels on each side at which the test has the wanted power; NaN if no level is enough.

    On the scale where the variance is even, the mean deviate grows by the root of the information.
    """
    if isinstance(tests.likelihood, MeanResiduals) and tests.likelihood.relative:
        return _detectable_if_skewed(tests, tests.likelihood, provider, level)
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


def _detectable_if_skewed(tests: Tests, likelihood: MeanResiduals, provider: int, level: float) -> np.ndarray:
    """A long tail moves the test's limit out, and most means fall short of the true one.

    Let c be the ratio to the others' mean at which the test signals, and q the ratio that an average provider
    passes four times in five. A true ratio of c / q then signals that often. Most cohorts show less of
    their tail than there is, so the variance is taken to be one standard error above the estimate.
    """
    share = tests.patients[provider] / tests.patients.sum()
    pool = likelihood.pool
    kurtosis = pool.shares @ pool.values**4 / pool.variance**2
    allowance = 1 + np.sqrt(max(kurtosis - 1, 0) / tests.patients.sum())
    patients = likelihood.patients[provider] / likelihood.dispersion[provider] / allowance
    levels = np.sinh(np.linspace(-6, 6, 600)) / 40
    # The test is against an average that holds the provider itself.
    to_average = np.exp(levels) / (1 - share + share * np.exp(levels))
    deviates = np.maximum.accumulate(pool.deviates(to_average - 1, np.asarray(patients)))
    sides = np.array([-1, 1])
    limits = np.interp(sides * ndtri((1 + level) / 2), deviates, levels, left=np.nan, right=np.nan)
    return limits - np.interp(-sides * ndtri(POWER), deviates, levels)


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
