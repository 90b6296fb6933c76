"""The tables that say where patients come from and who is analysed."""

from collections.abc import Iterator
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from casemix.conditions import Scalar, Where
from casemix.study.attribution import Attribution
from casemix.study.outcomes import Outcome
from casemix.study.section import REFINEMENTS, Section, Use, where_uses
from casemix.study.sources import Claims, Enrolment, Patients, Providers, Source
from casemix.study.stay_needs import stay_needs
from casemix.study.stays import Comorbidity, Stays, stay_uses

AGE = "age"
ROLES = ("patients", "stays", "claims", "enrolment", "providers")


class Covariates(Section):
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.numeric + self.categorical

    def uses(self, key: str) -> Iterator[Use]:
        yield from (Use(column, "number", f"{key}.numeric") for column in self.numeric)
        yield from (Use(column, "category", f"{key}.categorical") for column in self.categorical)


class Eligibility(Section):
    where: Where = Field(default_factory=dict)

    def uses(self, key: str) -> Iterator[Use]:
        return where_uses(self.where, f"{key}.where")


class SmallProviders(Section):
    min_patients: int = Field(default=30, ge=0)
    action: Literal["exclude", "cluster", "keep"] = "exclude"
    scope: Literal["small", "all"] = "small"
    near_exact: tuple[str, ...] = ()
    calipers: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    naming: Literal["members", "order"] = "members"

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.action != "cluster" and (self.scope != "small" or self.near_exact or self.calipers):
            raise ValueError('scope, near_exact and calipers apply only with action = "cluster".')
        return self


class Range(Section):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}).")
        return self


class Validation(Section):
    max_missing: float | None = Field(default=None, ge=0, le=1)
    ranges: dict[str, Range] = Field(default_factory=dict)
    levels: dict[str, tuple[Scalar, ...]] = Field(default_factory=dict)

    def uses(self, key: str) -> Iterator[Use]:
        yield from (Use(column, "number", f"{key}.ranges") for column in self.ranges)
        yield from (Use(column, "category", f"{key}.levels") for column in self.levels)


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
        if self.comorbidity and getattr(self.sources[role], "diagnoses", ()):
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
        if problems := [*self._clashes(), *self._unmet_needs(), *stay_needs(self)]:
            raise ValueError(" ".join(dict.fromkeys(problems)))
        return self

    def _clashes(self) -> Iterator[str]:
        roles: list[tuple[str | None, str]] = [(column, "a covariate") for column in self.covariates.names]
        roles += [
            (column, "an outcome")
            for column in {c for o in self.outcomes.values() for c in (o.column, o.time)}
        ]
        roles += [(self.patients.provider, "the provider"), (self.patients.id, "the patient id")]
        seen: dict[str, str] = {}
        for column, role in roles:
            if column and (first := seen.get(column.casefold())):
                yield f"{column!r} is listed as {first} and as {role}. Remove it from one of them."
            seen[(column or "").casefold()] = role
        if len({name.casefold() for name in self.outcomes}) < len(self.outcomes):
            yield "Two outcomes have names that differ only in letter case. Rename one."
        for source in self.sources:
            earlier: dict[str, Use] = {}
            for use in (use for use in self.columns(source) if use.kind not in REFINEMENTS):
                other = earlier.setdefault(use.column.casefold(), use)
                if other.column != use.column:
                    yield f"{other.key} has {other.column!r} and {use.key} {use.column!r}. Spell it one way."
                elif (other.kind == "date") != (use.kind == "date"):
                    yield f"{use.column!r} is a date in only one of {other.key} and {use.key}."

    def _unmet_needs(self) -> Iterator[str]:
        patients, claims = self.patients, self.claims
        starts = {each.after for each in self.outcomes.values() if each.from_dates and not self.stays}
        followed = patients.follow_up_date or patients.follow_up_end
        for name, table in {"[claims]": claims, "[enrolment]": self.enrolment}.items():
            if table and not self.stays and not (patients.id and patients.index_date):
                yield f"{name} needs patients.id and patients.index_date."
        survival = any(each.alive_days is not None for each in self.outcomes.values())
        if patients.merge_rows and not patients.id:
            yield "patients.merge_rows needs patients.id."
        if patients.take and not self.merges_patients:
            yield "patients.take applies only with merge_rows = true."
        if self.attributes and patients.provider:
            yield "[claims] decides each patient's provider. Remove it, or patients.provider."
        if not self.attributes and self.attribution != Attribution():
            yield "[attribution] applies only with [claims] that decide each patient's provider."
        if not self.attributes and "first_visit" in starts:
            yield 'after = "first_visit" needs [claims].'
        if claims and self.attribution.rule == "highest_cost" and not claims.cost:
            yield 'rule = "highest_cost" needs claims.cost, the column of amounts.'
        if starts and not (patients.index_date and (patients.death_date or not survival) and followed):
            yield (
                f"{'alive_days needs patients.death_date,' if survival else 'event_date needs'} "
                "patients.index_date, and either "
                "patients.follow_up_date (the column of dates last known alive) or patients.follow_up_end "
                "(the date up to which deaths are complete)."
            )
        if followed and not (starts or self.stays):
            yield (
                "patients.follow_up_date and follow_up_end apply only with [stays], alive_days or event_date."
            )
        if patients.death_date and not (starts or self.enrolment or claims or self.stays):
            yield (
                "patients.death_date applies only with [claims], [stays], "
                "[enrolment], alive_days or event_date."
            )
        if self.attribution.landmark_days is not None and not patients.death_date:
            yield "attribution.landmark_days needs patients.death_date, to tell who is alive on that day."
        described = [use for use in self.characteristics if use.kind != "identifier"]
        named = self.providers is not None and self.providers.name is not None
        if ((self.providers and not named) or self.small_providers.action == "cluster") and not described:
            yield "Nothing describes the providers. List columns in providers.numeric or .categorical."
        if (described or named) and not self.has_providers:
            yield "[providers] and clustering need patients.provider or [claims]."
        if (described or named) and self.attributes and "providers" not in self.sources:
            yield "With [claims], providers' characteristics need a file: give providers.path and .id."
