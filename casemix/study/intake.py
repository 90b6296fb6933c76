"""The tables that lead from files to a cohort, the columns that they need, and how they must agree."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import Field, model_validator

from casemix.common.conditions import Where
from casemix.study.cohort import Attribution, Covariates, Eligibility, SmallProviders, Validation
from casemix.study.outcomes import OutcomeSettings
from casemix.study.periods import Periods
from casemix.study.section import REFINEMENTS, StudyTable, Use
from casemix.study.sources import Claims, Enrolment, Patients, Providers, Source
from casemix.study.stays import CODE_GROUPS, EPISODE_COLUMNS, PROCEDURES, Comorbidity, Stays, stay_uses

AGE = "age"
ROLES = ("patients", "stays", "claims", "enrolment", "providers")


class IntakeTables(StudyTable):
    patients: Patients
    covariates: Covariates = Covariates()
    outcomes: dict[str, OutcomeSettings] = Field(min_length=1)
    eligibility: Eligibility = Eligibility()
    stays: Stays | None = None
    comorbidity: Comorbidity | None = None
    enrolment: Enrolment | None = None
    claims: Claims | None = None
    attribution: Attribution = Attribution()
    providers: Providers | None = None
    small_providers: SmallProviders = SmallProviders()
    validation: Validation = Validation()
    periods: Periods | None = None

    @model_validator(mode="before")
    @classmethod
    def _hospitals_described_by_case_mix(cls, given: Any) -> Any:
        """A claims extract says nothing else about a hospital, so this is what clustering has to go on."""
        if not isinstance(given, dict) or not given.get("stays"):
            return given
        listed = given.get("providers") or {}
        if not isinstance(listed, dict) or listed.keys() - {"name", "within", "merged"}:
            return given
        tables: dict[str, Any] = {key: table for key, table in given.items() if isinstance(table, dict)}
        small, covariates = tables.get("small_providers", {}), tables.get("covariates", {})
        patients = tables.get("patients", {})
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
    def sums_claims(self) -> bool:
        """Whether an outcome is a cost from claim lines."""
        return any(each.window_days for each in self.outcomes.values())

    @property
    def calendar(self) -> Periods:
        """With no [periods], --period names a calendar year."""
        return self.periods or Periods()

    @property
    def period_column(self) -> str | None:
        """The patients' dates that place them in a period. An episode has its admission instead."""
        return self.patients.period_date or self.patients.index_date

    @property
    def within(self) -> tuple[str, ...]:
        return self.providers.within if self.providers else ()

    @property
    def groups_by_provider(self) -> list[Use]:
        """The columns of groups, if they are in a file of providers."""
        return list(self.providers.groups("providers")) if self.providers and self.providers.place else []

    @property
    def merges_patients(self) -> bool:
        return self.patients.merge_rows or self.stays is not None

    @property
    def sources(self) -> dict[str, Source]:
        """The files to read, by role."""
        tables = {role: getattr(self, role) for role in ROLES}
        return {role: table for role, table in tables.items() if table is not None and table.place}

    @property
    def provider_id(self) -> str | None:
        """The column that identifies the provider, in the file that has the characteristics."""
        return self.providers.id if self.providers and self.providers.place else self.patients.provider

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
            return (self.characteristics or uses) + self.groups_by_provider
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
        keys["stays.not_acute"] = self.stays.not_acute or ()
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
        problems = [*clashes(self), *unmet_needs(self), *stay_needs(self)]
        if problems:
            raise ValueError(" ".join(dict.fromkeys(problems)))
        return self


def clashes(study: IntakeTables) -> Iterator[str]:
    """Columns and names that are used in two ways."""
    roles: list[tuple[str | None, str]] = [(column, "a covariate") for column in study.covariates.names]
    roles += [
        (column, "an outcome") for column in {c for o in study.outcomes.values() for c in (o.column, o.time)}
    ]
    roles += [(study.patients.provider, "the provider"), (study.patients.id, "the patient id")]
    seen: dict[str, str] = {}
    for column, role in roles:
        if column and (first := seen.get(column.casefold())):
            yield f"{column!r} is listed as {first} and as {role}. Remove it from one of them."
        seen[(column or "").casefold()] = role
    if len({name.casefold() for name in study.outcomes}) < len(study.outcomes):
        yield "Two outcomes have names that differ only in letter case. Rename one."
    for source in study.sources:
        earlier: dict[str, Use] = {}
        for use in (use for use in study.columns(source) if use.kind not in REFINEMENTS):
            other = earlier.setdefault(use.column.casefold(), use)
            if other.column != use.column:
                yield f"{other.key} has {other.column!r} and {use.key} {use.column!r}. Spell it one way."
            elif (other.kind == "date") != (use.kind == "date"):
                yield f"{use.column!r} is a date in only one of {other.key} and {use.key}."


def unmet_needs(study: IntakeTables) -> Iterator[str]:
    """Settings that lack another, or that would have no effect."""
    patients, claims = study.patients, study.claims
    starts = {each.after for each in study.outcomes.values() if each.from_dates and not study.stays}
    followed = patients.follow_up_date or patients.follow_up_end
    for name, table in {"[claims]": claims, "[enrolment]": study.enrolment}.items():
        if table and not study.stays and not (patients.id and patients.index_date):
            yield f"{name} needs patients.id and patients.index_date."
    survival = any(each.alive_days is not None for each in study.outcomes.values())
    if patients.merge_rows and not patients.id:
        yield "patients.merge_rows needs patients.id."
    if patients.take and not study.merges_patients:
        yield "patients.take applies only with merge_rows = true."
    if study.attributes and patients.provider:
        yield "[claims] decides each patient's provider. Remove it, or patients.provider."
    if not study.attributes and study.attribution != Attribution():
        yield "[attribution] applies only with [claims] that decide each patient's provider."
    if not study.attributes and "first_visit" in starts:
        yield 'after = "first_visit" needs [claims].'
    if claims and study.attribution.rule == "highest_cost" and not claims.cost:
        yield 'rule = "highest_cost" needs claims.cost, the column of amounts.'
    if starts and not (patients.index_date and (patients.death_date or not survival) and followed):
        yield (
            f"{'alive_days needs patients.death_date,' if survival else 'event_date needs'} "
            "patients.index_date, and either "
            "patients.follow_up_date (the column of dates last known alive) or patients.follow_up_end "
            "(the date up to which deaths are complete)."
        )
    if followed and not (starts or study.stays or study.sums_claims):
        yield (
            "patients.follow_up_date and follow_up_end apply only with [stays], alive_days, event_date or "
            "a cost from claims."
        )
    for name, outcome in study.outcomes.items():
        if outcome.window_days and (study.stays or outcome.measure != "cost"):
            yield f'outcomes.{name}.window_days applies only with measure = "cost", and without [stays].'
        elif outcome.window_days and not (claims and claims.cost):
            yield f"outcomes.{name} needs [claims] with cost, the column of amounts."
    if claims and claims.id and not study.sums_claims:
        yield "claims.id applies only to a cost from claims."
    if patients.death_date and not (starts or study.enrolment or claims or study.stays):
        yield (
            "patients.death_date applies only with [claims], [stays], [enrolment], alive_days or event_date."
        )
    if study.attribution.landmark_days is not None and not patients.death_date:
        yield "attribution.landmark_days needs patients.death_date, to tell who is alive on that day."
    described = [use for use in study.characteristics if use.kind != "identifier"]
    listed = study.providers
    named = listed is not None and bool(listed.name or listed.within or listed.merged)
    if study.periods and not (study.period_column or study.stays):
        yield "[periods] needs the column of dates that places each patient: give patients.period_date."
    if listed and {*listed.within} & {study.patients.provider, listed.id}:
        yield "providers.within names the provider's own column. Give only the groups above it."
    if ((study.providers and not named) or study.small_providers.action == "cluster") and not described:
        yield "Nothing describes the providers. List columns in providers.numeric or .categorical."
    if (described or named) and not study.has_providers:
        yield "[providers] and clustering need patients.provider or [claims]."
    if (described or (listed and listed.name)) and study.attributes and "providers" not in study.sources:
        yield "With [claims], providers' characteristics need a file: give providers.path and .id."


MOST_CONDITIONS = 62


def stay_needs(study: IntakeTables) -> Iterator[str]:
    patients, stays, claims = study.patients, study.stays, study.claims
    if study.comorbidity and not any(each and each.diagnoses for each in (stays, claims)):
        yield "[comorbidity] needs stays.diagnoses or claims.diagnoses."
    if study.comorbidity and study.comorbidity.confirm_days and not (claims and claims.diagnoses):
        yield "comorbidity.confirm_days applies only with claims.diagnoses."
    if claims and claims.diagnoses and not study.comorbidity:
        yield "claims.diagnoses applies only with [comorbidity]."
    if claims and not study.attributes and study.sums_claims and not stays:
        if claims.where:
            yield "claims.where chooses visits, and a cost counts every line. Choose lines with a query."
    elif claims and not study.attributes and (claims.where or claims.cost or not claims.diagnoses):
        yield (
            "With [stays], [claims] only supplies diagnoses. Give claims.diagnoses, and no where or cost."
            if stays
            else "claims.provider is required, unless [claims] only supplies diagnoses or costs."
        )
    if stays is None:
        for use in study.characteristics:
            if study.derives(use.column) and "providers" not in study.sources:
                yield f"{use.key} names {use.column!r}, which describes a patient and not a provider."
        if patients.birth_date and not patients.index_date:
            yield (
                "patients.birth_date needs patients.index_date or [stays], the day on which to take the age."
            )
        for name, outcome in study.outcomes.items():
            if outcome.measure == "cost" and not outcome.window_days:
                yield f"outcomes.{name} needs [stays], or window_days to sum the lines of [claims]."
            elif (outcome.from_stays and not outcome.window_days) or outcome.unless or outcome.or_death:
                yield f"outcomes.{name} is defined from episodes of care, and needs [stays]."
        return
    if not patients.id:
        yield "[stays] needs patients.id."
    for key in ("provider", "patient", "index_date", "period_date"):
        if getattr(patients, key):
            yield f"[stays] gives each episode its patient, provider and dates. Remove patients.{key}."
    yield from _outcome_needs(study)
    conditions = [(key, name) for key, where in study.stay_conditions for name in where]
    for key, name in conditions:
        columns = "procedures" if name == PROCEDURES else "diagnoses"
        if name in CODE_GROUPS and not getattr(stays, columns):
            yield f"{key} has a condition on {name}, which needs stays.{columns}."
    for key, where in study.stay_conditions:
        if any(name in CODE_GROUPS and (each.is_range or each.is_dated) for name, each in where.items()):
            yield f"In {key}, give codes as values, prefix or ranges."
    if len(conditions) > MOST_CONDITIONS:
        yield f"There are over {MOST_CONDITIONS} conditions on stays. Join their codes into fewer lists."


def _outcome_needs(study: IntakeTables) -> Iterator[str]:
    patients, stays, outcomes = study.patients, study.stays, study.outcomes
    assert stays is not None
    if stays.planned and not any(each.readmitted_days for each in outcomes.values()):
        yield "stays.planned applies only to an outcome with readmitted_days."
    for name, outcome in outcomes.items():
        if name.casefold() in EPISODE_COLUMNS or study.derives(name.casefold()):
            yield f"The table of episodes has a column {name!r} of its own. Rename outcomes.{name}."
        if outcome.column is None and not outcome.from_stays:
            yield f"With [stays], give outcomes.{name} readmitted_days, died_days, measure or column."
        if outcome.unless and not outcome.from_stays:
            yield f"outcomes.{name}.unless applies only with readmitted_days, died_days or measure."
        if outcome.measure == "cost" and not stays.cost:
            yield 'measure = "cost" needs stays.cost, the column of amounts.'
        if outcome.or_death and not outcome.readmitted_days:
            yield f"outcomes.{name}.or_death applies only with readmitted_days."
        if (outcome.died_days is not None or outcome.or_death) and not patients.death_date:
            yield f"outcomes.{name} needs patients.death_date."
        windowed = outcome.readmitted_days or outcome.died_days is not None
        if windowed and not (patients.follow_up_end or patients.follow_up_date):
            yield (
                f"outcomes.{name} needs patients.follow_up_end (the date up to which stays and deaths are "
                "complete) or patients.follow_up_date (the column of each patient's last day of follow-up)."
            )
