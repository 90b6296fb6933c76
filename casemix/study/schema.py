"""The whole study file, and how it is read from disk or from a stored run."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Sized
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from casemix.common.errors import InputError, listing, suggest
from casemix.common.limits import MOST_OUTCOMES, MOST_PENALTIES, MOST_TARGETS
from casemix.methods.compare.comparison_options import require_groups
from casemix.methods.compare.composite import CompositeSettings
from casemix.methods.core.features import Features
from casemix.study.analyses import (
    TOTALS_KEYS,
    DecompositionTables,
    MonitoringTables,
    RatiosTables,
    SubgroupsTables,
    VariationTables,
)
from casemix.study.cohort import Covariates, SmallProviders
from casemix.study.intake import IntakeTables
from casemix.study.operations import OperationsTables
from casemix.study.presentation import DisclosureTables, PresentationTables
from casemix.study.sources import Patients, Source
from casemix.study.standardization import StandardizationTables, StudyEstimation


class _Heading(PresentationTables, RatiosTables, OperationsTables):
    """What is checked in a study of totals, and what every other study has too."""

    title: str = "Provider comparison"
    seed: int = Field(default=0, ge=0)


class Study(
    _Heading,
    MonitoringTables,
    DisclosureTables,
    SubgroupsTables,
    DecompositionTables,
    VariationTables,
    StandardizationTables,
    IntakeTables,
):
    """A study of `totals` has no outcomes and no providers to standardise, and reads no other file."""

    composite: CompositeSettings | None = None

    @classmethod
    def checked(cls, given: dict[str, Any], where: str = "") -> Self:
        if given.get("totals") is None:
            return super().checked(given, where)
        idle = [key for key in given if key in cls.model_fields and key not in TOTALS_KEYS]
        if idle:
            raise InputError(
                f"{where}A study with [totals] has no patients, so {listing(idle)} cannot apply. Remove "
                "that, or remove [totals]. The rule for totals is totals.rule."
            )
        heading = _Heading.checked(given, where)
        assert heading.totals is not None
        return cls.model_construct(patients=Patients.model_construct(), outcomes={}, **dict(heading))

    @model_serializer(mode="wrap")
    def _only_what_applies(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        found = dump(self)
        return {key: found[key] for key in TOTALS_KEYS if key in found} if self.totals else found

    @property
    def sources(self) -> dict[str, Source]:
        return {"totals": self.totals} if self.totals else super().sources

    def covariates_of(self, outcome: str) -> Covariates:
        own = self.outcomes[outcome].covariates
        return self.covariates if own is None else own

    @property
    def all_covariates(self) -> Covariates:
        """The study's, and those that only some outcomes have."""
        lists = [self.covariates, *map(self.covariates_of, self.outcomes)]
        return Covariates(
            numeric=tuple(dict.fromkeys(name for each in lists for name in each.numeric)),
            categorical=tuple(dict.fromkeys(name for each in lists for name in each.categorical)),
        )

    def features_of(self, outcome: str) -> Features:
        absent = self._absent_from(outcome)
        if not absent:
            return self.features
        return self.features.without(absent, bool(self.covariates_of(outcome).numeric))

    def estimation_of(self, outcome: str) -> StudyEstimation:
        left = tuple(
            name for name in self.estimation.leave_to_model if name not in self._absent_from(outcome)
        )
        return self.estimation.model_copy(update={"leave_to_model": left})

    def _absent_from(self, outcome: str) -> set[str]:
        return {*self.all_covariates.names} - {*self.covariates_of(outcome).names}

    def small_providers_of(self, outcome: str) -> SmallProviders:
        least = self.outcomes[outcome].min_patients
        return self.small_providers.model_copy(update={} if least is None else {"min_patients": least})

    def period_due(self, scheduled: datetime) -> str | None:
        """What a scheduled run covers. Monitoring and totals take whole files, unless they are yearly."""
        yearly = any(source.period_key for source in self.sources.values())
        if (self.monitoring or self.totals) and not yearly:
            return None
        return self.schedule.period_at(scheduled, self.calendar)

    @model_validator(mode="after")
    def _has_providers_to_follow(self) -> Self:
        for key in ("ratios", "monitoring"):
            if getattr(self, key) and not self.has_providers:
                raise ValueError(f"[{key}] needs patients.provider: name the column that identifies it.")
        if self.monitoring and not (self.monitoring.date or self.patients.index_date):
            raise ValueError(
                "monitoring.date is required: name the column of dates that orders the patients."
            )
        for name in (self.monitoring and self.monitoring.outcomes) or ():
            if name not in self.outcomes:
                raise ValueError(f"monitoring.outcomes: no outcome {name!r}.{suggest(name, self.outcomes)}")
        return self

    @model_validator(mode="after")
    def _groups_fit(self) -> Self:
        require_groups(self.inference, self.within, self.all_covariates.names)
        return self

    @model_validator(mode="after")
    def _within_the_limits(self) -> Self:
        curve = self.estimation.penalty_curve
        amounts: dict[str, tuple[Sized, int]] = {
            "outcomes": (self.outcomes, MOST_OUTCOMES),
            "targets": (self.targets, MOST_TARGETS),
            "estimation.penalty_curve": (() if isinstance(curve, bool) else curve, MOST_PENALTIES),
        }
        for key, (asked, most) in amounts.items():
            if len(asked) > most:
                raise ValueError(f"{key} has {len(asked):,} entries, and the limit is {most:,}.")
        return self

    @model_validator(mode="after")
    def _outcomes_fit(self) -> Self:
        covariates = self.all_covariates
        for name in set(covariates.numeric) & set(covariates.categorical):
            raise ValueError(f"{name!r} is listed as a numeric covariate and as a categorical one. Keep one.")
        for name, outcome in self.outcomes.items():
            taken = {outcome.column, outcome.time, self.patients.provider, self.patients.id}
            for column in taken & {*self.covariates_of(name).names}:
                raise ValueError(f"outcomes.{name} cannot be adjusted for {column!r}. Remove that covariate.")
        if self.composite and not self.has_providers:
            raise ValueError("[composite] needs patients.provider: name the column that identifies it.")
        if self.composite:
            self.composite.chosen({name: outcome.better for name, outcome in self.outcomes.items()})
        if self.stays and self.providers and self.providers.expected_cases and not self.providers.place:
            raise ValueError("With [stays], providers.expected_cases needs a file: give providers.path.")
        return self

    @model_validator(mode="after")
    def _has_something_to_do(self) -> Self:
        if not (self.has_providers or self.has_subgroups):
            raise ValueError("patients.provider is required: name the column that identifies the provider.")
        return self

    @model_validator(mode="after")
    def _trend_has_its_target(self) -> Self:
        name = self.trend.target
        known = ["system", *(key for key, target in self.targets.items() if not target.each)]
        if name not in known:
            raise ValueError(
                f"trend.target: no target {name!r}.{suggest(name, known)} There are {listing(known)}."
            )
        return self


def load_study(path: Path) -> Study:
    text = _text(path)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None
    if not tables:
        raise InputError(f"{path} is empty. `casemix init` prints a study file to start from.")
    return Study.checked(tables, f"{path}: ")


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
        # PowerShell writes UTF-16 for `casemix init > study.toml`.
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read the study file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file again as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)


def _hint(text: str, message: str) -> str:
    """The offending line, and the usual cause."""
    place = re.search(r"at line (\d+)", message)
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    shown = f"\n  {line[:100]}"
    if re.search(r'"[^"]*\\', line):
        return f"{shown}\nWrite a Windows path with forward slashes, or in 'single quotes'."
    odd = re.search(r"[“”‘’]|[^\S \t]", line)
    if odd:
        return f"{shown}\nIt holds a {unicodedata.name(odd[0], 'control code').lower()}. Type it again."
    return shown


def as_it_ran(stored: dict[str, Any]) -> dict[str, Any]:
    """A manifest lists every setting, so one that it lacks is newer than the run."""
    if stored.get("totals"):
        return stored
    stored = stored | {"covariates": {"blank_as_level": True, **stored.get("covariates", {})}}
    if stored.get("monitoring"):
        stored["monitoring"] = {"against": "baseline", **stored["monitoring"]}
    return stored | {"small_providers": {"naming": "order", **stored.get("small_providers", {})}}
