"""Best estimates and bands worked out again, with each small count replaced by the middle of its block.

Whatever comes from this is the same for every count in a block, so it cannot tell them apart, however much
else a reader knows. That is why providers here differ in level alone: their departures by kind of patient
would rest on how a small count is divided.
"""

from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np
import pandas as pd

from casemix.methods.compare.best_estimates import (
    BestEstimates,
    Question,
    average_on,
    best_estimates,
    fit_levels,
)
from casemix.methods.compare.provider_tests import Tests
from casemix.methods.compare.tables import PERHAPS, equality_table, tests_table, verdicts
from casemix.methods.compare.withheld import Withheld
from casemix.methods.model.effects import TargetFeatures
from casemix.methods.model.risk import Likelihood, RiskModel
from casemix.methods.standardize.analysis import Analysis

BAND = ["flag", "signal", "direction"]


@dataclass(frozen=True)
class _WithTotals(RiskModel):
    """A risk model for all of a cohort's patients, whose providers have other totals of events."""

    model: RiskModel
    totals: np.ndarray

    @classmethod
    def of(cls, model: RiskModel, totals: np.ndarray) -> "_WithTotals":
        shared = {field.name: getattr(model, field.name) for field in fields(RiskModel)}
        shared["score"] = _snapped(model.score)
        return cls(**shared, model=model, totals=totals)

    def mean(self, score: np.ndarray) -> np.ndarray:
        return self.model.mean(score)

    def information(self, score: np.ndarray) -> np.ndarray:
        return self.model.information(score)

    def likelihood(self, rows: np.ndarray) -> Likelihood:
        totals = self.model.on_own_scale(self.totals)
        return _recounted(self.model.likelihood(rows), totals * (self.cohort.sums(rows) > 0))


def _recounted(likelihood: Likelihood, totals: np.ndarray) -> Likelihood:
    return replace(likelihood, events=totals)  # type: ignore[call-arg]


@dataclass(frozen=True)
class Recount:
    """`best` has a row a provider: estimate, lower, upper, band and verdict. `equality` has one row."""

    best: pd.DataFrame
    equality: pd.DataFrame


def recount(analysis: Analysis, blocks: np.ndarray | None, sealed: np.ndarray) -> Recount:
    """`blocks` is (2, providers): the least and the most events. `sealed` providers count for nothing.

    A provider's interval covers those of both ends of its block, and it has a band only if both have it.
    """
    risk, uncounted = analysis.risk, analysis.withheld_for_bias.uncounted | sealed
    everyone, rate = np.ones(len(risk.score), bool), analysis.inference.false_discovery_rate

    def tested(totals: np.ndarray) -> Tests:
        counted = risk.cohort.spread(~uncounted if (~uncounted).any() else ~sealed)
        model = _WithTotals.of(risk, totals * ~sealed)
        model = _WithTotals.of(replace(risk, score=risk.score + model.level_of(counted)), model.totals)
        return _without(Tests.of(model, everyone, uncounted), sealed)

    def best(tests: Tests) -> BestEstimates:
        x, sizes, target = risk.cohort.x, risk.outcome.sizes, analysis.target
        known = everyone, average_on(tests, target), np.zeros(len(sealed), bool)
        asked = Question(
            analysis.cohort, risk.outcome, target, TargetFeatures(x, x, sizes / sizes.sum()), *known
        )
        fitted = fit_levels(tests, analysis.inference.use_volume)
        return best_estimates(fitted, asked, analysis.settings.confidence, analysis.seed)

    if blocks is None:
        middle, moved, levelled = _without(Tests.of(risk, everyone, uncounted), sealed), [], []
    else:
        middle, levelled = tested(blocks.mean(axis=0)), [tested(end) for end in blocks]
        moved = [
            replace(middle, plain=_recounted(middle.plain, risk.on_own_scale(end) * ~sealed))
            for end in blocks
        ]
    found = best(middle)
    table, blocked = found.table[["estimate", "lower", "upper"]].copy(), np.zeros(len(sealed), bool)
    if blocks is not None and (blocked := blocks[0] < blocks[1]).any():
        ends = [table, *(best(tests).table for tests in moved)]
        table.loc[blocked, "lower"] = np.min([end["lower"] for end in ends], axis=0)[blocked]
        table.loc[blocked, "upper"] = np.max([end["upper"] for end in ends], axis=0)[blocked]
    bands, codes = [], []
    for tests in (middle, *moved, *levelled):
        found_band = tests_table(tests, Withheld.none(len(table)), rate)
        bands.append(found_band[BAND])
        codes.append(pd.Series(verdicts(tests, found_band, analysis.inference.verdict), dtype="string"))
    agreed = np.all([band == bands[0] for band in bands], axis=0)
    table = table.join(bands[0].astype("string").where(agreed)).assign(verdict=reduce(weaker, codes))
    return Recount(table, equality_table(middle, found))


def weaker(first: pd.Series, second: pd.Series) -> pd.Series:
    """The verdict that both support: theirs if they agree, a "perhaps" if they lean one way, or none."""
    side = first.str.removeprefix(PERHAPS)
    same_side = side.eq(second.str.removeprefix(PERHAPS)).fillna(False)
    return first.where(first.eq(second).fillna(False), (PERHAPS + side).where(same_side))


def _without(tests: Tests, sealed: np.ndarray) -> Tests:
    """With no test of the sealed providers, which would move the others' false discovery rate."""
    arrays = {
        name: _snapped(each) for name, each in vars(tests.plain).items() if isinstance(each, np.ndarray)
    }
    arrays["dispersion"] = np.where(sealed, np.nan, tests.plain.dispersion.round(2))
    return replace(tests, plain=replace(tests.plain, **arrays))


def _snapped(values: np.ndarray) -> np.ndarray:
    """Rounding errors differ with the true counts, and a posterior's sampling would magnify them."""
    return np.round(values * 2.0**24) / 2.0**24 + 0.0
