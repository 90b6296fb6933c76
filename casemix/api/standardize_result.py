"""What `casemix.standardize` returns. Comparisons between providers are worked out on first use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from casemix.api.arguments import on_data
from casemix.api.reporting import Reporting
from casemix.common.errors import InputError, suggest
from casemix.methods.compare.asking import AskedModel, described, for_caller
from casemix.methods.compare.funnel import Funnel
from casemix.methods.compare.rank_shifts import RankShifts
from casemix.methods.core.output import Displayed
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.targets import in_units, null_case_table
from casemix.methods.core.values import label
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.outputs import comparison_notes, model_notes
from casemix.methods.standardize.risk_outputs import RiskSummary
from casemix.methods.standardize.survival import survival_outputs
from casemix.methods.standardize.tuning import PENALTIES, penalty_curve


@dataclass(frozen=True, repr=False, eq=False)
class Standardization(Displayed):
    """Each provider's results. The comparisons between providers are worked out on first use.

    estimates   The method's result for each provider, with its interval, its status and what it rests on.
    weights     Each patient's weight, on the data's index. It is NaN for excluded patients, and at providers
                without weights.
    balance     Each provider's gap from the target in each column, before and after weighting.
    exclusions  The `reason` for each patient left out, on the data's index.
    draws       The bootstrap estimates, with a row for each replicate and a column for each provider, or
                None.
    tuning      A row for each tolerance tried if it was "auto", and otherwise None.
    """

    estimates: pd.DataFrame
    weights: pd.Series
    balance: pd.DataFrame
    exclusions: pd.DataFrame
    draws: pd.DataFrame | None
    tuning: pd.DataFrame | None
    _analysis: Analysis
    _rows: np.ndarray
    _reporting: Reporting

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Every fill, fallback and caution, in words."""
        with one_thread():
            later = [*model_notes(self._analysis.model), *comparison_notes(self._analysis)]
        if self._analysis.singles:
            later += self._reporting.over_time.notes
        earlier = [note for step in self._reporting.steps for note in step.notes]
        return tuple(map(str, earlier + later))

    @property
    def target_means(self) -> pd.Series:
        """The target's mean of each column, in the covariate's own units."""
        return pd.Series(in_units(self._analysis.cohort, self._analysis.target), dtype=float, name="mean")

    @property
    def null_cases(self) -> pd.DataFrame:
        """For each column, how many providers' patients all have one value that is not the target's."""
        return null_case_table(self._analysis.cohort, self._analysis.target)

    @property
    def completeness(self) -> pd.DataFrame:
        """Each provider's missing outcomes and covariates, and the bounds they put on its raw result."""
        tables = (step.tables for step in self._reporting.steps)
        return next(each["completeness"] for each in tables if "completeness" in each).copy()

    @cached_property
    def smoothed(self) -> pd.DataFrame:
        """The best estimate of each provider's true result on the target, and its likely rank.

        It combines the provider's own patients, how its results vary by kind of patient, and the spread of
        all providers, whatever the method. `similar` is the effective number of its own patients like the
        target, and `extrapolated` marks a provider that has none, or lacks much of the target.
        `chance_better` is the chance that it is better than average or, with no `better`, lower.
        """
        with one_thread():
            return self._analysis.best.table.copy()

    @cached_property
    def specialties(self) -> pd.DataFrame:
        """The providers whose results differ by kind of patient, with the kind. Most data have no row."""
        with one_thread():
            return self._analysis.specialties.copy()

    @property
    def groups(self) -> pd.DataFrame:
        """With `within`, each group's totals, its typical provider's result on all patients, and its flag."""
        if not self._analysis.within:
            raise InputError("This result has no groups. Name their columns in within.")
        with one_thread():
            return self._analysis.groups.copy()

    @property
    def levels(self) -> pd.DataFrame:
        """With `within` or `period`, the standard deviation of true results at each level, and its share."""
        with one_thread():
            if not self._analysis.relations:
                raise InputError("This result has one level and one period. Give within or period.")
            return self._analysis.levels.copy()

    @property
    def history(self) -> pd.DataFrame:
        """With `period`, each provider's totals, best estimate and verdict on each period's own patients."""
        if not self._analysis.window:
            raise InputError("This result has no periods. Name their column in period.")
        with one_thread():
            return self._analysis.history.copy()

    @property
    def changes(self) -> pd.DataFrame:
        """With `period`, each provider's trend against the national one, in the result's units a period."""
        if not self._analysis.singles:
            raise InputError("A trend needs two or more periods. Name their column in period.")
        return self._reporting.over_time.tables["changes"].copy()

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """For each flagged provider, the `strength` of an unrecorded factor that would remove its flag."""
        with one_thread():
            return self._analysis.sensitivity.copy()

    @cached_property
    def ranks(self) -> pd.DataFrame:
        """Each provider's test against the average, and its rank by `estimates` with cautious ranges.

        `verdict` is the one to act on. With `within`, `flag_within` is against its nearest group.
        `flag` allows for the number of providers. `signal` is "alert" or "alarm" on either side, which
        `direction` names. `extreme` is beyond even the usual spread. `withheld` says why there is no verdict.
        """
        with one_thread():
            return self._analysis.ranks.copy()

    @cached_property
    def equality(self) -> pd.Series:
        """The test that all providers are equal, their `average`, and the `spread` of their true results."""
        with one_thread():
            return self._analysis.equality.iloc[0].rename("equality")

    @cached_property
    def funnel(self) -> Funnel:
        """Observed against expected on each provider's own patients, whatever the target and method."""
        with one_thread():
            return self._analysis.on_everyone.funnel

    @cached_property
    def risk_model(self) -> RiskSummary:
        """The model behind the expected results: its coefficients, its fit, and each patient's risk."""
        found = self._reporting.risk
        own = {name: each for name in ("expected", "held_out") if (each := getattr(found, name)) is not None}
        placed = {name: on_data(own[name], self._rows, self.weights.index).rename(name) for name in own}
        return replace(found, **placed)

    @property
    def survival_curves(self) -> pd.DataFrame:
        """For a time to an event, each provider's result on the target at a series of times."""
        return self._survival["survival_curves"].copy()

    @property
    def follow_up(self) -> pd.DataFrame:
        """For a time to an event, how long each provider's patients were followed."""
        return self._survival["follow_up"].copy()

    @property
    def hazard_checks(self) -> pd.DataFrame:
        """For a time to an event, tests of whether hazards are proportional."""
        return self._survival["hazard_checks"].copy()

    @cached_property
    def _survival(self) -> dict[str, pd.DataFrame]:
        with one_thread():
            found = {
                name: t for each in survival_outputs([self._analysis]) for name, t in each.tables.items()
            }
        if not found:
            raise InputError("This result is not of a time to an event. Give time and horizon.")
        return found

    def ask(self, values: Mapping[str, Any]) -> pd.DataFrame:
        """As `smoothed`, for one patient, such as {"AGE": 82, "SEX": "F"}. Other covariates are averaged.

        Providers that have treated similar patients come first, and the rest are marked `extrapolated`.
        It warns if the data cannot tell providers apart, or if a value lies outside the data.
        `attrs["notes"]` holds all that should be read with the table.
        """
        with one_thread():
            answer = self._asked_model.ask(described(values))
        return for_caller(answer.table, answer.notes)

    @cached_property
    def _asked_model(self) -> AskedModel:
        made = self._analysis.on_everyone
        model = made.model.learned.basis, made.providers, made.withheld_for_bias.providers
        patients = made.cohort, made.outcome, made.model.imputation
        return AskedModel(*patients, *model, made.settings.confidence, made.seed)

    def provider(self, provider: Any) -> pd.Series:
        """One provider's row of `estimates`, `ranks` and, as `best_...`, `smoothed`. Give 535 or "535"."""
        name = self._known(provider)
        place = list(self._analysis.cohort.providers).index(name)
        parts = self.estimates, self.ranks, self.smoothed.drop(columns="provider").add_prefix("best_")
        row = pd.concat([each.iloc[place] for each in parts]).rename(name)
        return row[~row.index.duplicated()]

    def plot(self, kind: str = "providers", *, provider: Any = None) -> Any:
        """One of the report's charts, as an Altair chart, with a ring on `provider`.

        `kind` is "providers", "funnel", "ranks", "balance", "calibration" or "survival".
        """
        return self._reporting.plot(kind, None if provider is None else self._known(provider))

    def report(self, path: str | Path) -> Path:
        """Write the HTML report of this one analysis. It may show small counts, so it is not for release."""
        return self._reporting.write(Path(path).expanduser())

    def contrasts(self, provider: Any, *others: Any) -> pd.DataFrame:
        """The estimate of `provider` less that of each of `others`, or of all the rest.

        The intervals and p-values are not adjusted for the number of pairs.
        """
        made, first = self._analysis, self._known(provider)
        rest = [self._known(other) for other in others] or [p for p in made.cohort.providers if p != first]
        if first in rest:
            raise InputError(f"Provider {first!r} cannot be contrasted with itself. Name another.")
        with one_thread():
            return made.contrasts([(first, other) for other in rest])

    def rank_shifts(self, other: Self) -> RankShifts:
        """How likely ranks change on going to `other`: a result for the same patients and another target."""
        own, theirs = self._analysis, other._analysis if isinstance(other, Standardization) else None
        if theirs is None or not (
            np.array_equal(own.outcome.y, theirs.outcome.y)
            and np.array_equal(own.cohort.starts, theirs.cohort.starts)
            and own.outcome.better == theirs.outcome.better
        ):
            raise InputError(
                "rank_shifts needs a result for the same patients, covariates, outcome and `better`."
            )
        with one_thread():
            shifts = own.rank_shifts(theirs)
        if shifts is None:
            raise InputError("One of the results ranks no provider, so nothing can shift. See its notes.")
        return shifts

    def penalty_curve(self, penalties: Sequence[float] = PENALTIES) -> pd.DataFrame:
        """Balance against effective sample size, for `penalized` weights at each of these penalties."""
        made = self._analysis
        checked = [
            Options.checked({"penalty": penalty}).penalty for penalty in np.atleast_1d(penalties).tolist()
        ]
        with one_thread():
            return penalty_curve(made.cohort, made.target, made.options, checked)

    def implied_weights(self, provider: Any) -> pd.Series:
        """Every patient's weight in this provider's estimate, other providers' too, on the data's index."""
        made, name = self._analysis, self._known(provider)
        place = list(made.cohort.providers).index(name)
        if made.fit.linear is None:
            raise InputError(
                f"Method {made.options.method!r} is not linear in the outcome, so it implies no weights."
            )
        if np.isnan(made.fit.estimate[place]):
            raise InputError(f"Provider {name!r} has no estimate. {made.fit.reason[place]}")
        return on_data(made.fit.linear.implied(place), self._rows, self.weights.index)

    def _known(self, provider: Any) -> str:
        name = label(provider)
        known = list(self._analysis.cohort.providers)
        if name not in known:
            raise InputError(f"{name!r} is not an analysed provider.{suggest(name, known)}")
        return name

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table, first = self.estimates, self.estimates.iloc[0]
        heading = (
            f"{first['outcome']} on target {first['target']}, by {first['method']}: "
            f"{len(table):,} providers, {table['n'].sum():,} patients"
        )
        shown = ["provider", "n", "raw", "estimate", "lower", "upper", "ess", "status", "basis"]
        return heading, table[shown], self.notes
