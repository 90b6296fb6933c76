"""The whole study file."""

from datetime import datetime
from typing import Any, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from casemix.errors import InputError, listing, suggest
from casemix.study.decomposition import DecompositionTables
from casemix.study.disclosure import DisclosureTables
from casemix.study.intake import IntakeTables
from casemix.study.monitoring import MonitoringTables
from casemix.study.operations import OperationsTables
from casemix.study.presentation import PresentationTables
from casemix.study.ratios import TOTALS_KEYS, RatiosTables
from casemix.study.sources import Patients, Source
from casemix.study.standardization import StandardizationTables
from casemix.study.subgroups import SubgroupsTables
from casemix.study.variation import VariationTables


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

    @classmethod
    def checked(cls, given: dict[str, Any], where: str = "") -> Self:
        if given.get("totals") is None:
            return super().checked(given, where)
        if idle := [key for key in given if key in cls.model_fields and key not in TOTALS_KEYS]:
            raise InputError(
                f"{where}A study with [totals] has no patients, so {listing(idle)} cannot apply. Remove "
                "that, or remove [totals]. The rule for totals is totals.rule."
            )
        heading = _Heading.checked(given, where)
        assert heading.totals is not None
        # The path is what tells whether --period can select anything.
        return cls.model_construct(patients=Patients(path=heading.totals.path), outcomes={}, **dict(heading))

    @model_serializer(mode="wrap")
    def _only_what_applies(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        found = dump(self)
        return {key: found[key] for key in TOTALS_KEYS if key in found} if self.totals else found

    @property
    def sources(self) -> dict[str, Source]:
        return {"totals": self.totals} if self.totals else super().sources

    def period_due(self, scheduled: datetime) -> str | None:
        """What a scheduled run covers. Monitoring and totals take whole files, unless they are yearly."""
        yearly = any("{period}" in source.path for source in self.sources.values())
        return None if (self.monitoring or self.totals) and not yearly else self.schedule.period_at(scheduled)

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
    def _has_something_to_do(self) -> Self:
        if not (self.has_providers or self.has_subgroups):
            raise ValueError("patients.provider is required: name the column that identifies the provider.")
        return self

    @model_validator(mode="after")
    def _trend_has_its_target(self) -> Self:
        if (name := self.trend.target) not in (known := ["system", *self.targets]):
            raise ValueError(
                f"trend.target: no target {name!r}.{suggest(name, known)} There are {listing(known)}."
            )
        return self
