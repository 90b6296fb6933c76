"""The tables that lead from files to a cohort, and the columns that they need from each file."""

from typing import Any, Self

from pydantic import Field, model_validator

from casemix.conditions import Where
from casemix.study.attribution import Attribution
from casemix.study.cohort import Covariates, Eligibility, SmallProviders, Validation
from casemix.study.intake_needs import clashes, unmet_needs
from casemix.study.outcomes import Outcome
from casemix.study.section import Section, Use
from casemix.study.sources import Claims, Enrolment, Patients, Providers, Source
from casemix.study.stay_needs import stay_needs
from casemix.study.stays import Comorbidity, Stays, stay_uses

AGE = "age"
ROLES = ("patients", "stays", "claims", "enrolment", "providers")


class IntakeTables(Section):
    patients: Patients
    covariates: Covariates = Covariates()
    outcomes: dict[str, Outcome] = Field(min_length=1)
    eligibility: Eligibility = Eligibility()
    stays: Stays | None = None
    comorbidity: Comorbidity | None = None
    enrolment: Enrolment | None = None
    claims: Claims | None = None
    attribution: Attribution = Attribution()
    providers: Providers | None = None
    small_providers: SmallProviders = SmallProviders()
    validation: Validation = Validation()

    @model_validator(mode="before")
    @classmethod
    def _hospitals_described_by_case_mix(cls, given: Any) -> Any:
        """A claims extract says nothing else about a hospital, so this is what clustering has to go on."""
        if not isinstance(given, dict) or not given.get("stays"):
            return given
        if not isinstance(listed := given.get("providers") or {}, dict) or listed.keys() - {"name"}:
            return given
        small, covariates, patients = (
            table if isinstance(table := given.get(key), dict) else {}
            for key in ("small_providers", "covariates", "patients")
        )
        described = {key: covariates[key] for key in ("numeric", "categorical") if covariates.get(key)}
        described = described or ({"numeric": [AGE]} if patients.get("birth_date") else {})
        return (
            given | {"providers": listed | described}
            if described and small.get("action") == "cluster"
            else given
        )

    @property
    def has_providers(self) -> bool:
        return self.patients.provider is not None or self.attributes or self.stays is not None

    @property
    def attributes(self) -> bool:
        """Whether claims decide each patient's provider."""
        return self.claims is not None and self.claims.provider is not None and self.stays is None

    @property
    def repeats_patients(self) -> bool:
        """Whether several analysed rows may belong to one patient."""
        return self.patients.patient is not None or self.stays is not None

    @property
    def merges_patients(self) -> bool:
        return self.patients.merge_rows or self.stays is not None

    @property
    def sources(self) -> dict[str, Source]:
        """The files to read, by role."""
        tables = {role: getattr(self, role) for role in ROLES}
        return {role: table for role, table in tables.items() if table is not None and table.path}

    @property
    def provider_id(self) -> str | None:
        """The column that identifies the provider, in the file that has the characteristics."""
        return self.providers.id if self.providers and self.providers.path else self.patients.provider

    @property
    def characteristics(self) -> list[Use]:
        """The columns that describe a provider, in whichever file."""
        small = self.small_providers
        uses = [
            *(self.providers.columns("providers") if self.providers else ()),
            *(Use(column, "category", "small_providers.near_exact") for column in small.near_exact),
            *(Use(column, "number", "small_providers.calipers") for column in small.calipers),
        ]
        return uses if any(use.kind != "identifier" for use in uses) else []

    def derives(self, column: str) -> bool:
        """Whether the study works this column out, and does not read it."""
        if column == AGE:
            return self.patients.birth_date is not None
        return self.comorbidity is not None and self.comorbidity.gives(column)

    @property
    def patient_uses(self) -> list[Use]:
        """The columns that the study needs for each row that it analyses."""
        return [*self.uses(""), *(() if "providers" in self.sources else self.characteristics)]

    @property
    def shared_columns(self) -> list[str]:
        """With [stays], those that may be in the file of stays or in that of patients."""
        return list(dict.fromkeys(use.column for use in self._shared_uses()))

    def _shared_uses(self) -> list[Use]:
        uses = self.patient_uses if self.stays else ()
        return [use for use in uses if not (use.key.startswith("patients.") or self.derives(use.column))]

    def own_columns(self, role: str) -> list[Use]:
        """All that must be in this source."""
        if role == "patients":
            shared = self._shared_uses()
            read = (
                use
                for use in self.patient_uses
                if not self.derives(use.column) or use.key.startswith("patients.")
            )
            return [use for use in read if use not in shared]
        uses = list(self.sources[role].columns(role))
        if role == "providers":
            return self.characteristics or uses
        diagnoses = getattr(self.sources[role], "diagnoses", ())
        if self.comorbidity and diagnoses:
            uses += self.comorbidity.columns(role)
        if role == "stays":
            uses += [use for key, where in self.stay_conditions for use in stay_uses(where, key)]
        return uses

    def columns(self, role: str) -> list[Use]:
        """All that the study reads from one of its sources."""
        uses = self.own_columns(role) + (self._shared_uses() if role in ("patients", "stays") else [])
        if self.providers and self.providers.name and role == self.provider_ids[0]:
            uses.append(Use(self.providers.name, "text", "providers.name"))
        return uses

    @property
    def provider_ids(self) -> tuple[str, str | None]:
        """The source and the column that list the providers."""
        role = next(role for role in ("providers", "stays", "patients") if role in self.sources)
        return role, self.stays.provider if self.stays and role == "stays" else self.provider_id

    @property
    def stay_conditions(self) -> list[tuple[str, Where]]:
        """Every set of conditions on a stay, with its key. Several at one key are numbered."""
        if self.stays is None:
            return []
        keys = {"stays.where": self.stays.where, "stays.planned": self.stays.planned}
        keys |= {f"outcomes.{name}.unless": outcome.unless for name, outcome in self.outcomes.items()}
        return [
            (f"{key}[{k}]" if len(sets) > 1 else key, where)
            for key, sets in keys.items()
            for k, where in enumerate(sets, 1)
        ]

    def stay_conditions_at(self, key: str) -> list[tuple[str, Where]]:
        return [each for each in self.stay_conditions if key in (each[0], each[0].rpartition("[")[0])]

    def conditions(self, role: str) -> list[tuple[str, Where]]:
        """The conditions that select among this source's rows, each with its key."""
        if role in ("patients", "stays"):
            return [
                ("eligibility.where", self.eligibility.where),
                *(self.stay_conditions if role == "stays" else ()),
            ]
        return [(f"{role}.where", getattr(self.sources[role], "where", {}))]

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if problems := [*clashes(self), *unmet_needs(self), *stay_needs(self)]:
            raise ValueError(" ".join(dict.fromkeys(problems)))
        return self
