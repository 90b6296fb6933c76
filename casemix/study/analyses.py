"""The tables that ask for further analyses: ratios, variation, decomposition, subgroups and monitoring."""

import datetime
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from casemix.common.conditions import Scalar, Where
from casemix.common.errors import suggest
from casemix.common.limits import MOST_PENALTIES, MOST_REPLICATES
from casemix.methods.compare.comparison_options import Identifier
from casemix.methods.compare.rules import RuleName
from casemix.methods.decomposition.decomposition_options import TREES, DecompositionOptions
from casemix.methods.monitoring.monitoring_options import MonitoringOptions
from casemix.methods.standardize.estimators import ESTIMATORS
from casemix.methods.subgroups.subgroup_options import Method, SubgroupOptions
from casemix.study.intake import IntakeTables
from casemix.study.section import StudyTable, Use, where_uses
from casemix.study.sources import Source
from casemix.study.standardization import StandardizationTables

# All that a study of totals may hold.
TOTALS_KEYS = ("title", "seed", "totals", "schedule", "report")


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else given


class RatioSettings(StudyTable):
    rule: RuleName = "poisson"


class TotalsFile(Source):
    """A row a provider, or with `by` a row for each provider in each comparison."""

    provider: str
    observed: str
    expected: str
    name: str | None = None
    rule: RuleName = "poisson"
    by: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    total: Annotated[tuple[Identifier, ...] | None, BeforeValidator(_listed)] = None

    @model_validator(mode="after")
    def _one_role_each(self) -> Self:
        names = [self.provider, self.observed, self.expected, *self.by]
        twice = [name for name in names if names.count(name) > 1]
        if twice:
            raise ValueError(f"{twice[0]!r} is named twice. Give each key its own column.")
        return self

    def columns(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "provider")
        yield from self._named(key, "text", "name")
        yield from self._named(key, "number", "observed", "expected")
        yield from (Use(column, "category", f"{key}.by") for column in self.by)


class RatiosTables(StudyTable):
    ratios: RatioSettings | None = None
    totals: TotalsFile | None = None


# With fewer, the tails that bound tau rest on one or two shuffles.
MIN_PERMUTATIONS = 99


class Variation(StudyTable):
    permutations: int = Field(default=1000, ge=0, le=MOST_REPLICATES)
    characteristics: tuple[str, ...] | None = None
    model: Literal["normal", "binomial"] = "normal"
    draws: int | None = Field(default=None, ge=100, le=MOST_REPLICATES)
    penalties: tuple[Annotated[float, Field(gt=0)], ...] = Field(
        default=(0.001, 0.01, 0.1), max_length=MOST_PENALTIES
    )
    weights: tuple[Literal["multinomial", "boosted"], ...] | None = None

    @field_validator("permutations")
    @classmethod
    def _enough(cls, permutations: int) -> int:
        if 0 < permutations < MIN_PERMUTATIONS:
            raise ValueError(f"use at least {MIN_PERMUTATIONS}, or 0 for the chi-square reference.")
        return permutations

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.draws is not None and self.model != "binomial":
            raise ValueError('draws applies only to model = "binomial".')
        return self


class VariationTables(StandardizationTables, IntakeTables):
    variation: Variation | None = None

    @property
    def variation_method(self) -> str | None:
        """The main method, unless it shrinks the estimates; then the first of `compare` that does not."""
        return next((method for method in self.estimation.methods if not ESTIMATORS[method].shrunken), None)

    @property
    def variation_characteristics(self) -> tuple[list[str], list[str]]:
        """The numeric and the categorical characteristics of the meta-regression."""
        if self.variation is None or self.providers is None:
            return [], []
        chosen = self.variation.characteristics
        numeric, categorical = (
            [name for name in names if chosen is None or name in chosen]
            for names in (self.providers.numeric, self.providers.categorical)
        )
        return numeric, categorical

    @model_validator(mode="after")
    def _variation_can_run(self) -> Self:
        variation = self.variation
        if variation is None:
            return self
        if not self.has_providers:
            raise ValueError("[variation] compares providers. Set patients.provider, or remove it.")
        if self.variation_method is None:
            raise ValueError(
                f"[variation] cannot use method {self.estimation.method!r}, whose estimates are already "
                'shrunken. Add "layered" to estimation.compare.'
            )
        listed = () if self.providers is None else self.providers.numeric + self.providers.categorical
        for name in variation.characteristics or ():
            if name not in listed:
                raise ValueError(
                    f"variation.characteristics: {name!r} is not in providers.numeric or "
                    f"providers.categorical.{suggest(name, listed)}"
                )
        if variation.model == "binomial" and not any(self.variation_characteristics):
            raise ValueError("variation.model needs characteristics. List some in [providers], or remove it.")
        if variation.weights and not self.covariates.names:
            raise ValueError(
                "variation.weights has nothing to balance. List some [covariates], or remove it."
            )
        return self


DRAWS = 400


class DecompositionSettings(DecompositionOptions, StudyTable):
    @model_validator(mode="before")
    @classmethod
    def _intervals_by_default(cls, given: Any) -> Any:
        if isinstance(given, dict) and not given.get("bootstrap") and given.get("model") not in TREES:
            return {"draws": DRAWS, **given}
        return given

    def uses(self, key: str) -> Iterator[Use]:
        if self.group is not None:
            yield Use(self.group, "category", f"{key}.group")


class DecompositionTables(IntakeTables):
    decomposition: DecompositionSettings | None = None

    @model_validator(mode="after")
    def _group_describes_patients(self) -> Self:
        if self.decomposition is None:
            return self
        if not self.has_providers:
            raise ValueError(
                "[decomposition] compares providers. Name patients.provider, or remove the table."
            )
        roles = {each.column: "an outcome" for each in self.outcomes.values()}
        roles |= {self.patients.provider or "": "the provider", self.patients.id or "": "the patient id"}
        group = self.decomposition.group
        if group and group in roles:
            raise ValueError(
                f"decomposition.group is {group!r}, which is {roles[group]}. "
                "Name a column that sorts patients into a few groups, such as sex or ethnicity."
            )
        return self


class Subgroup(StudyTable):
    where: Where = Field(min_length=1)
    label: str | None = None

    def uses(self, key: str) -> Iterator[Use]:
        return where_uses(self.where, f"{key}.where")


class Subgroups(StudyTable, SubgroupOptions):
    """The treatment is a column of the patients, or being seen by some providers, named or of one kind."""

    treatment: str | None = None
    treated: tuple[Scalar, ...] = ()
    missing: tuple[Scalar, ...] = ()
    providers: tuple[str, ...] = ()
    providers_where: Where = Field(default_factory=dict)
    label: str | None = None
    by: tuple[str, ...] = ()
    groups: dict[str, Subgroup] = Field(default_factory=dict)
    compare: tuple[Method, ...] = ()

    @property
    def methods(self) -> tuple[str, ...]:
        """The main method, then those it is compared with."""
        return tuple(dict.fromkeys((self.method, *self.compare)))

    @field_validator("treated", "missing", "by", "compare", "providers", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if sum(map(bool, (self.treatment, self.providers, self.providers_where))) != 1:
            raise ValueError(
                "say who is treated with exactly one of treatment, providers and providers_where."
            )
        if (self.treated or self.missing) and not self.treatment:
            raise ValueError("treated and missing are values of the treatment column. Remove them.")
        if not (self.by or self.groups):
            raise ValueError(
                'there are no subgroups. Give by = ["COLUMN"], or a [subgroups.groups.NAME] table.'
            )
        return self

    def uses(self, key: str) -> Iterator[Use]:
        if self.treatment:
            yield Use(self.treatment, "category", f"{key}.treatment")
        yield from (Use(column, "category", f"{key}.by") for column in self.by)
        yield from super().uses(key)


class SubgroupsTables(StudyTable):
    subgroups: Subgroups | None = None

    @property
    def has_subgroups(self) -> bool:
        return self.subgroups is not None

    @model_validator(mode="after")
    def _subgroups_fit_the_study(self) -> Self:
        if self.subgroups is not None and isinstance(self, IntakeTables):
            _check_roles(self.subgroups, self)
            _check_providers(self.subgroups, self)
        return self


def _check_roles(settings: Subgroups, study: IntakeTables) -> None:
    outcomes = {outcome.column for outcome in study.outcomes.values()}
    treatment = settings.treatment or study.patients.provider
    if treatment in {*outcomes, *study.covariates.names}:
        role = "an outcome" if treatment in outcomes else "a covariate"
        raise ValueError(
            f"{treatment!r} is listed as the treatment and as {role}. Remove it from one of them."
        )
    for column in (*settings.by, *(name for group in settings.groups.values() for name in group.where)):
        if column in outcomes or column == settings.treatment:
            role = "an outcome" if column in outcomes else "the treatment"
            raise ValueError(
                f"subgroups: {column!r} is {role}, so it cannot define a subgroup. "
                "Use only what was known before treatment."
            )


def _check_providers(settings: Subgroups, study: IntakeTables) -> None:
    if not settings.treatment and not study.has_providers:
        raise ValueError("subgroups: to compare providers, name their column in patients.provider.")
    listed = () if study.providers is None else (*study.providers.numeric, *study.providers.categorical)
    for column, condition in settings.providers_where.items():
        if study.providers is None or column not in listed:
            hint = suggest(column, listed)
            raise ValueError(f"subgroups.providers_where: {column!r} is not listed in [providers].{hint}")
        if condition.is_range and column not in study.providers.numeric:
            raise ValueError(f"subgroups.providers_where: a range needs {column!r} in providers.numeric.")


class MonitoringSettings(StudyTable, MonitoringOptions):
    """`date` is a column, by default the index date. `baseline` picks the patients who set the standard."""

    date: str | None = None
    outcomes: tuple[str, ...] | None = Field(default=None, min_length=1)
    baseline: Where | None = Field(default=None, min_length=1)
    baseline_end: datetime.date | None = None
    as_of: datetime.date | None = None
    until: datetime.date | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_date_ends_the_baseline(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("baseline"), datetime.date):
            raise ValueError("baseline holds conditions. For the baseline's last day, use baseline_end.")
        return given

    @field_validator("odds_ratio")
    @classmethod
    def _is_a_worsening(cls, ratio: float) -> float:
        # A study watches both ways, so 0.5 and 2 ask for the same pair of charts.
        return max(ratio, 1 / ratio)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.baseline and self.baseline_end:
            raise ValueError("give baseline or baseline_end, not both.")
        if self.until and self.baseline_end and self.until <= self.baseline_end:
            raise ValueError("until is the last day to monitor, so it must come after baseline_end.")
        return self

    def uses(self, key: str) -> Iterator[Use]:
        if self.date is not None:
            yield Use(self.date, "date", f"{key}.date")
        yield from where_uses(self.baseline or {}, f"{key}.baseline")


class MonitoringTables(StudyTable):
    monitoring: MonitoringSettings | None = None
