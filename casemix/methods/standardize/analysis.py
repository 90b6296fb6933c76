"""One outcome, target and method, from the weights to the comparisons between providers.

This is the only place that knows the order of the steps. A notebook call and a run both take theirs from
`Analyses`. A stage of a run computes one step and stores it, and later stages give the stored step back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from casemix.methods.compare.best_estimates import (
    BestEstimates,
    Question,
    average_on,
    best_estimates,
    fit_providers,
)
from casemix.methods.compare.comparison_options import Inference
from casemix.methods.compare.contrasts import Evidence, gather
from casemix.methods.compare.explanations import sensitivity_table
from casemix.methods.compare.funnel import Funnel, funnel
from casemix.methods.compare.like_target import like_target
from casemix.methods.compare.provider_tests import Tests
from casemix.methods.compare.rank_shifts import RankShifts, moved_by_noise, rank_shifts
from casemix.methods.compare.remarks import conflicts, remarks
from casemix.methods.compare.specialties import specialties_table
from casemix.methods.compare.standards import against_standard
from casemix.methods.compare.tables import (
    NOT_JUDGED,
    contrasts_table,
    equality_table,
    ranks_table,
    tests_table,
    verdicts,
)
from casemix.methods.compare.withheld import Reason, Withheld, withheld_by_the_test
from casemix.methods.compare.within import PROVIDER, groups_table, levels_table, within_group, within_table
from casemix.methods.core import Advance, Cohort, Fit, Mapper, Outcome, Target, Weights
from casemix.methods.core.levels import Membership, Period
from casemix.methods.core.parallel import in_process, repeat
from casemix.methods.core.steps import step
from casemix.methods.core.targets import SYSTEM, of_system
from casemix.methods.model.effects import TargetFeatures
from casemix.methods.model.outcome_model import OutcomeModel, WholeModel
from casemix.methods.model.providers import FittedProviders
from casemix.methods.model.relations import EarlierEvidence, Relations
from casemix.methods.model.risk import RiskModel
from casemix.methods.numerics.target_patients import at_risk
from casemix.methods.standardize.bootstrap import Draws, resample, summarize, too_rare_to_resample
from casemix.methods.standardize.estimation_options import Bootstrap, Options
from casemix.methods.standardize.fitting import fit_method
from casemix.methods.standardize.provider_tables import balance_table, estimates_table
from casemix.methods.standardize.tuning import tune_tolerance


class AnalysisKey(NamedTuple):
    """`period` is None where the patients are not divided by time. `level` names the units compared."""

    outcome: str
    target: str
    method: str
    period: str | None = None
    level: str = PROVIDER


@dataclass(frozen=True, eq=False)
class Shared:
    """What an outcome's analyses share, whatever their target and method.

    models     by the setting of `shape`
    uncounted  by that and whether there are checks for bias: who is left out of the whole cohort's average
    providers  by `shape`, the setting of `use_volume`, who is left out, and the periods used
    """

    models: dict[str, OutcomeModel] = field(default_factory=dict)
    uncounted: dict[tuple[str, bool], np.ndarray] = field(default_factory=dict)
    providers: dict[tuple[str, bool, bytes, int], FittedProviders | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Analysis:
    """`outcome` is in the order of the cohort's rows. `settings` may leave the tolerance to tuning.

    within   the levels of groups above providers, nearest first
    window   the periods that its patients are from, if they are divided by time
    singles  an analysis of each earlier period and, if the window has several, of each of those
    least    the fewest patients with which a provider is judged in one period
    standard a fixed result that providers are judged against, in place of the average
    """

    cohort: Cohort
    outcome: Outcome
    target: Target
    settings: Options = field(default_factory=Options)
    inference: Inference = field(default_factory=Inference)
    seed: int = 0
    bias_checks: Callable[[Tests, float], Withheld] | None = None
    period: str | None = None
    level: str = PROVIDER
    within: tuple[Membership, ...] = ()
    window: tuple[Period, ...] = ()
    singles: tuple["Analysis", ...] = ()
    least: int = 0
    standard: float | None = None

    @property
    def key(self) -> AnalysisKey:
        return AnalysisKey(self.outcome.name, self.target.name, self.settings.method, self.period, self.level)

    @property
    def keys(self) -> dict[str, str]:
        """The names that lead every row of its tables."""
        return {"outcome": self.outcome.name, "target": self.target.name, "method": self.settings.method}

    def given(self, **steps: Any) -> Self:
        """Take these steps as already computed."""
        vars(self).update(steps)
        return self

    def varied(self, **changes: Any) -> Self:
        """The same patients and outcome, with another target or other settings."""
        return replace(self, **changes).given(shared=self.shared)

    @step
    def shared(self) -> Shared:
        return Shared()

    @property
    def model(self) -> OutcomeModel:
        shape = self.inference.shape
        return self.shared.models.setdefault(shape, OutcomeModel(self.cohort, self.outcome, shape))

    @step
    def tuning(self) -> pd.DataFrame | None:
        settings = self.settings
        return tune_tolerance(self.cohort, self.target, settings.resolved()) if settings.tunes else None

    @step
    def options(self) -> Options:
        """The settings, with the tolerance that tuning chose."""
        tried = self.tuning
        return self.settings.resolved(None if tried is None else tried["tolerance"][tried["chosen"]].item())

    def weigh(self, advance: Advance = lambda done: None) -> Weights:
        """Solve the weights afresh, telling `advance` as providers are done."""
        return self.options.estimator.weigh(self.cohort, self.target, self.options, advance)

    @step
    def weights(self) -> Weights:
        return self.weigh()

    @step
    def balance(self) -> pd.DataFrame:
        return balance_table(self.cohort, self.target, self.weights)

    @step
    def fit(self) -> Fit:
        return fit_method(self.model, self.target, self.weights, self.options)

    @step
    def estimates(self) -> pd.DataFrame:
        return estimates_table(self.cohort, self.target, self.weights, self.outcome, self.fit)

    def bootstrap(self, asked: Bootstrap, mapper: Mapper = in_process) -> Draws:
        resamples = asked.scheme == "patients"
        once = (
            replace(self, settings=self.options, bias_checks=None)._resampled
            if resamples
            else self.fit.redraw
        )
        draws = np.array(repeat(once, asked.replicates, self.seed, mapper))
        found = summarize(draws, self.fit, self.outcome.family, self.options.confidence)
        if not resamples:
            return found
        return replace(found, notes=found.notes + too_rare_to_resample(self.cohort, self.outcome))

    def on_rows(self, cohort: Cohort, rows: np.ndarray) -> Self:
        """The same analysis of a `cohort` that has patient rows[i] in place i, on the same target means."""
        target = (
            self.target if self.target.rows is None else replace(self.target, rows=self.target.rows[rows])
        )
        outcome = self.outcome.take(rows)
        return replace(
            self, cohort=cohort, outcome=outcome, target=target, settings=self.options, bias_checks=None
        )

    def _resampled(self, rng: np.random.Generator) -> np.ndarray:
        """Estimates with patients resampled within their provider, and the weights solved again."""
        cohort, rows, present = resample(self.cohort, self.outcome, rng)
        if self.target.rows is not None and not self.target.rows[rows].any():
            return np.full(len(cohort), np.nan)
        return np.where(present, self.on_rows(cohort, rows).fit.estimate, np.nan)

    @property
    def risk(self) -> RiskModel:
        return self.model.risk

    @step
    def plain_tests(self) -> Tests:
        """These need no weights, so they are cheap to repeat on other patients or outcomes."""
        return Tests.of(self.risk, like_target(self.cohort, self.target))

    @step
    def withheld_for_bias(self) -> Withheld:
        if self.bias_checks is None:
            return Withheld.none(len(self.cohort))
        return self.bias_checks(self.plain_tests, self.inference.false_discovery_rate)

    @step
    def tests(self) -> Tests:
        plain, uncounted = self.plain_tests, self.withheld_for_bias.uncounted
        return Tests.of(self.risk, plain.rows, uncounted) if uncounted.any() else plain

    @step
    def tests_within(self) -> Tests:
        """Against each provider's nearest group."""
        return within_group(self.tests, self.within[0], self.inference.false_discovery_rate)

    @step
    def deciding(self) -> Tests:
        """The tests behind the verdict."""
        if self.standard is not None:
            return against_standard(self.tests, self.standard)
        return self.tests_within if self.inference.against == "group" else self.tests

    @step
    def withheld(self) -> Withheld:
        rate, for_bias = self.inference.false_discovery_rate, self.withheld_for_bias
        if self.deciding is self.tests:
            return withheld_by_the_test(self.tests, rate, of_average=True).joined(for_bias)
        # The worst cases were tried against the average alone, so no such provider is judged here.
        for_bias = for_bias.adding(for_bias.uncounted, Reason.OWN_MISSING)
        return withheld_by_the_test(self.deciding, rate, of_average=False).joined(for_bias)

    @step
    def flags(self) -> pd.DataFrame:
        table = tests_table(self.deciding, self.withheld, self.inference.false_discovery_rate)
        return table.assign(verdict=verdicts(self.deciding, table, self.inference.verdict))

    @step
    def funnel(self) -> Funnel:
        return funnel(self.deciding, self.withheld.providers)

    @step
    def sensitivity(self) -> pd.DataFrame:
        flagged = (self.flags["flag"] != "").to_numpy()
        return sensitivity_table(self.deciding, flagged, self.inference.false_discovery_rate)

    @property
    def providers(self) -> FittedProviders | None:
        """The model's account of every provider, which answers for any target that has no patients."""
        key = self.inference.shape, self.inference.use_volume, self._uncounted.tobytes(), len(self.singles)
        if key not in self.shared.providers:
            self.shared.providers[key] = self._fit_providers(self.model.whole)
        return self.shared.providers[key]

    def _fit_providers(self, whole: WholeModel) -> FittedProviders | None:
        return fit_providers(whole, self.risk, self._uncounted, self.inference.use_volume, self.relations)

    @property
    def _uncounted(self) -> np.ndarray:
        """Whatever the target, so that one fitted model answers for them all."""
        key = self.inference.shape, self.bias_checks is not None
        if key not in self.shared.uncounted:
            self.shared.uncounted[key] = self.on_everyone.withheld_for_bias.uncounted
        return self.shared.uncounted[key]

    @step
    def relations(self) -> Relations:
        shares = tuple(membership.shares(self.cohort) for membership in self.within)
        earlier = [single for single in self.singles if not single.window[0].in_window]
        return Relations(shares, tuple(map(self._evidence_from, earlier)))

    def _evidence_from(self, earlier: "Analysis") -> EarlierEvidence:
        tests = earlier.tests
        telling = tests.counted & np.isfinite(tests.plain.dispersion)
        likelihood = replace(tests.plain, dispersion=np.where(telling, tests.plain.dispersion, np.inf))
        return EarlierEvidence(
            likelihood.for_estimates(),
            pd.Index(earlier.cohort.providers).get_indexer(self.cohort.providers),
            earlier.risk.usual_spread * tests.sign * self.plain_tests.sign,
            float(np.mean([period.time for period in self.window])) - earlier.window[0].time,
        )

    def _on_target(self) -> tuple[FittedProviders | None, TargetFeatures]:
        """A model that marks the target is as large as the cohort, so it is let go once it has been read."""
        target, whole = self.target, self.model.marking(self.target.rows)
        fitted = self.providers if whole is self.model.whole else self._fit_providers(whole)
        return fitted, whole.audience(target.rows, at_risk(self.cohort, target, self.outcome))

    @step
    def best(self) -> BestEstimates:
        cohort, target, (fitted, patients) = self.cohort, self.target, self._on_target()
        known = self.tests.rows, average_on(self.tests, target), self.withheld_for_bias.providers
        asked = Question(cohort, self.outcome, target, patients, *known)
        return best_estimates(fitted, asked, self.settings.confidence, self.seed)

    @step
    def specialties(self) -> pd.DataFrame:
        """On each provider's own patients, whatever the target."""
        everyone = self.on_everyone
        judged = ~everyone.withheld_for_bias.providers & np.isfinite(everyone.tests.plain.dispersion)
        return specialties_table(self.model, everyone.tests, judged, self.inference.false_discovery_rate)

    @step
    def conflicts(self) -> np.ndarray:
        """(providers,) a method that is linear in the outcomes disagrees with the model beyond chance."""
        if self.fit.linear is None:
            return np.zeros(len(self.cohort), bool)
        levels = self.options.confidence, self.inference.false_discovery_rate
        return conflicts(self.estimates, self.best.table, *levels)

    @step
    def evidence(self) -> Evidence | None:
        return gather(self.cohort, self.target, self.weights, self.outcome, self.fit, self.risk, self.seed)

    @step
    def ranks(self) -> pd.DataFrame:
        excess = np.zeros(len(self.cohort.x)) if self.outcome.excess is None else self.outcome.excess
        held = self.cohort.sums(np.abs(excess)) > 0
        flags, marked = self.flags, {"conflict": self.conflicts, "extreme_value": held}
        of_average = self.deciding is self.tests
        if self.within:
            rate, withheld = self.inference.false_discovery_rate, self.withheld_for_bias.providers
            within = within_table(self.tests, self.tests_within, withheld, rate)
            stands_out = (flags["flag"] != "") | (flags["signal"] != "")
            marked["group_explains"] = (within.pop("explains") & stands_out & of_average).to_numpy()
            flags = flags.join(within)
        average = self.best.average if of_average else np.nan
        flags = flags.join(
            remarks(self.estimates, flags, self.deciding.deviates, self.best.table, average, marked)
        )
        return ranks_table(flags, self.evidence, self.best, self.outcome.better, self.options.confidence)

    @step
    def equality(self) -> pd.DataFrame:
        return equality_table(self.tests, self.best)

    @step
    def groups(self) -> pd.DataFrame:
        """On the whole cohort, whatever the target."""
        everyone, levels = self.on_everyone, (self.settings.confidence, self.inference.false_discovery_rate)
        return groups_table(everyone.tests, self.within, self.providers, everyone.best.on_target, *levels)

    @step
    def levels(self) -> pd.DataFrame:
        return levels_table(self.within, self.providers, self.settings.confidence)

    @step
    def history(self) -> pd.DataFrame:
        """A row for each provider in each period, on that period's own patients."""
        periods = [*self.singles, self.on_everyone] if len(self.window) == 1 else self.singles
        return pd.concat([each.one_period() for each in periods], ignore_index=True)

    def one_period(self) -> pd.DataFrame:
        """`deviate` and `information` are what a trend needs, and `scale` takes it to the result's units."""
        (period,), tests, unit = self.window, self.tests, self.risk.usual_spread
        judged = tests.counted & ~self.withheld_for_bias.providers
        slopes = self.risk.response.slope(self.risk.score + tests.level)
        small = self.cohort.sizes < self.least
        table = {
            "provider": self.cohort.providers,
            "period": period.label,
            "n": self.cohort.sizes,
            "observed": self.flags["observed"],
            "expected": self.flags["expected"],
            **{name: self.best.table[name] for name in ("estimate", "lower", "upper")},
            "verdict": self.flags["verdict"].mask(small, NOT_JUDGED),
            "average": self.best.average,
            "time": float(period.time),
            "deviate": np.where(judged, tests.deviates, np.nan),
            "information": tests.precision * unit**2,
            "scale": unit * abs(np.average(slopes, weights=self.outcome.sizes)),
            "least": self.least,
        }
        return pd.DataFrame(table)

    @property
    def on_everyone(self) -> Self:
        """The same analysis with the whole cohort as its target."""
        return self if self.target.name == SYSTEM else self.varied(target=of_system(self.cohort))

    def contrasts(self, pairs: Sequence[tuple[str, str]]) -> pd.DataFrame:
        return contrasts_table(self.cohort.providers, self.evidence, pairs, self.options.confidence)

    def rank_shifts(self, other: Self) -> RankShifts | None:
        """How likely ranks change on going to another target. None if either ranks no provider."""
        one, two = self.best, other.best
        if one.on_target is None or two.on_target is None:
            return None
        both = (one.table["rank"].notna() & two.table["rank"].notna()).to_numpy()
        by_noise = moved_by_noise(one.on_target.own, two.on_target.own, both, self.seed)
        return rank_shifts(one.table, two.table, by_noise)
