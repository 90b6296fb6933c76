"""The tables that a report may read: a run's, a notebook result's, or only those released to the public."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

import pandas as pd

from casemix.methods.compare.comparison_options import Inference
from casemix.methods.core import Family, Output
from casemix.methods.core.families import better_of, stored_family
from casemix.methods.standardize.estimation_options import Bootstrap, Estimation
from casemix.reports.blocks import Kind, formatted
from casemix.store.database import Database
from casemix.store.runs import RunFolder
from casemix.store.tables import TABLES
from casemix.study import Study
from casemix.study.analyses import MonitoringSettings, Subgroups
from casemix.study.cohort import Attribution, SmallProviders
from casemix.study.outcomes import OutcomeSettings
from casemix.study.presentation import Label, Report
from casemix.study.standardization import TargetSettings, kinds_of_patient
from casemix.study.stays import Comorbidity

DEATH, SURVIVAL = {"death", "deaths", "died", "dead", "mortality"}, {"alive", "survival"}
MORE_THAN_DEATH = {"or", "and", "free", "without", "not", "no"}


@dataclass(frozen=True)
class Measure:
    """An outcome, and how its values are written."""

    name: str
    label: str
    family: Family
    better: str | None
    deaths: bool = False

    @property
    def event_noun(self) -> str:
        """What its total counts."""
        if self.deaths:
            return "death"
        return "event" if self.family.timed or self.kind != "percent" else "patient"

    @property
    def kind(self) -> Kind:
        return self.family.wording.value

    @property
    def gap_kind(self) -> Kind:
        return self.family.wording.difference

    @property
    def axis_format(self) -> str:
        return self.family.wording.axis_format

    @property
    def scale(self) -> int:
        return self.family.wording.scale

    def show(self, value: float) -> str:
        return formatted(value, self.kind)

    def show_gap(self, value: float) -> str:
        """The size of a difference, in words."""
        unit = self.family.wording.unit
        return f"{self.scale * value:.1f} {unit}" if unit else formatted(value, "number")

    def with_unit(self, phrase: str) -> str:
        """The phrase with the unit of differences in place of {}, or nothing if they have no unit."""
        return phrase.format(unit) if (unit := self.family.wording.unit) else ""


@dataclass(frozen=True)
class Brief:
    """What was asked, as far as a report tells of it. A notebook call fills in the fields with no default.

    supplied  for each outcome with supplied risks, their column and whether they were recalibrated
    outcomes  the definitions that a study file gave, as are `targets`
    covariates  those of any outcome; `adjustments` has each outcome's own
    """

    title: str
    seed: int
    estimation: Estimation
    inference: Inference
    bootstrap: Bootstrap
    small_providers: SmallProviders
    covariates: tuple[str, ...]
    supplied: Mapping[str, tuple[str, bool]]
    repeats_patients: bool
    target_labels: Mapping[str, str]
    categorical: tuple[str, ...] = ()
    adjustments: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    standards: Mapping[str, float] = field(default_factory=dict)
    outcomes: Mapping[str, OutcomeSettings] = field(default_factory=dict)
    targets: Mapping[str, TargetSettings] = field(default_factory=dict)
    labels: Mapping[str, Label] = field(default_factory=dict)
    report: Report = field(default_factory=Report)
    attribution: Attribution = field(default_factory=Attribution)
    comorbidity: Comorbidity | None = None
    subgroups: Subgroups | None = None
    monitoring: MonitoringSettings | None = None
    provider_column: str | None = None
    index_date: str | None = None
    decomposition_group: str | None = None
    window: int = 1
    has_providers: bool = True
    attributes: bool = False
    stays: bool = False
    totals: bool = False
    variation: bool = False
    decomposition: bool = False

    @classmethod
    def of(cls, study: Study) -> Self:
        return cls(
            title=study.title,
            seed=study.seed,
            estimation=study.estimation,
            inference=study.inference,
            bootstrap=study.bootstrap,
            small_providers=study.small_providers,
            covariates=study.all_covariates.names,
            adjustments={name: study.covariates_of(name).names for name in study.outcomes},
            standards={
                name: each.standard for name, each in study.outcomes.items() if each.standard is not None
            },
            supplied={
                name: (outcome.expected, outcome.recalibrate)
                for name, outcome in study.outcomes.items()
                if outcome.expected
            },
            repeats_patients=study.patients.patient is not None or study.stays is not None,
            target_labels={name: target.label or name for name, target in study.targets.items()},
            categorical=study.all_covariates.categorical,
            outcomes=study.outcomes,
            targets=study.targets,
            labels=study.labels,
            report=study.report,
            attribution=study.attribution,
            comorbidity=study.comorbidity,
            subgroups=study.subgroups,
            monitoring=study.monitoring,
            provider_column=study.patients.provider,
            index_date=study.patients.index_date,
            decomposition_group=study.decomposition.group if study.decomposition else None,
            window=study.calendar.window,
            has_providers=study.has_providers,
            attributes=study.attributes,
            stays=study.stays is not None,
            totals=study.totals is not None,
            variation=study.variation is not None,
            decomposition=study.decomposition is not None,
        )

    def covariates_of(self, outcome: str) -> tuple[str, ...]:
        return self.adjustments.get(outcome, self.covariates)

    def adjusts(self, outcome: str) -> bool:
        """Whether anything about the patients is allowed for."""
        return bool(self.covariates_of(outcome)) or outcome in self.supplied

    def least(self, outcome: str) -> int:
        """The size under which a provider is small."""
        own = self.outcomes[outcome].min_patients if outcome in self.outcomes else None
        return self.small_providers.min_patients if own is None else own


@dataclass(frozen=True)
class Results:
    """`facts` identify the run, and are printed in the report's footer.

    `names` and `load` give the tables just as they are held, for an export. A section reads `table`.
    """

    brief: Brief
    facts: Mapping[str, str]
    names: Collection[str]
    load: Callable[[str], pd.DataFrame]
    public: bool = False
    opening_target: str = "system"
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, database: Database, study: Study, facts: Mapping[str, str]) -> Self:
        kinds = kinds_of_patient(database.read("target_kinds"), study.labels)
        written_out = study.model_copy(update={"targets": study.targets | kinds})
        return cls(Brief.of(written_out), facts, database.tables(), database.read)

    @classmethod
    def of_run(cls, run: RunFolder, database: Database) -> Self:
        return cls.of(database, Study.checked(run.manifest["study"]), run.facts)

    @classmethod
    def of_outputs(cls, brief: Brief, outputs: Iterable[Output], opening_target: str) -> Self:
        """The tables that a run would have stored from these outputs."""
        parts: dict[str, list[pd.DataFrame]] = {}
        notes: list[dict[str, Any]] = []
        for output in outputs:
            notes += [{**output.keys, **asdict(note)} for note in output.notes]
            for name, table in output.tables.items():
                parts.setdefault(name, []).append(table.assign(**output.keys))
        tables = {name: pd.concat(each, ignore_index=True) for name, each in parts.items()}
        tables["notes"] = TABLES["notes"].completed(pd.DataFrame(notes)).astype(TABLES["notes"].columns)
        return cls(brief, {}, list(tables), tables.__getitem__, opening_target=opening_target)

    @property
    def adjusted(self) -> bool:
        """Whether any outcome allows for anything about the patients."""
        return bool(self.brief.covariates or self.brief.supplied)

    @property
    def row_noun(self) -> str:
        return "episode" if self.brief.stays else "patient"

    @property
    def has_best_estimates(self) -> bool:
        """Format 1 had none."""
        return not self.table("smoothed").empty

    @property
    def checked_for_bias(self) -> bool:
        """Format 1 made no such checks, and their tables are never public."""
        return "excluded_outcomes" in self.names

    @property
    def sought_specialties(self) -> bool:
        """Formats 1 and 2 did not look for them, and they are never public."""
        return "specialties" in self.names

    def table(self, name: str, /, **equal: object) -> pd.DataFrame:
        """The rows whose columns have the given values; None matches a missing one.

        Every described table and column is there. What the run lacks has no rows, or only missing values.
        """
        key = "table", name
        if key not in self.memo:
            held = self.load(name) if name in self.names else pd.DataFrame()
            self.memo[key] = TABLES[name].completed(held)
        frame = self.memo[key]
        for column, value in equal.items():
            frame = frame[frame[column].isna() if value is None else frame[column] == value]
        return frame.reset_index(drop=True)

    @cached_property
    def measures(self) -> list[Measure]:
        """The outcomes that could be analysed."""
        return [
            each for each in self.all_measures if each.name not in set(self.table("unanalysed")["outcome"])
        ]

    @cached_property
    def all_measures(self) -> list[Measure]:
        return [
            Measure(
                row["outcome"], row["label"], stored_family(row), better_of(row), self._counts_deaths(row)
            )
            for row in self.table("outcomes").to_dict("records")
        ]

    def _counts_deaths(self, row: Mapping[Any, Any]) -> bool:
        """By its definition or, for a column, by a label that speaks of death and of nothing beside it."""
        defined, family = self.brief.outcomes.get(row["outcome"]), stored_family(row)
        if defined and (defined.died_days is not None or (defined.alive_days is not None and family.timed)):
            return True
        words = set(re.findall("[a-z]+", row["label"].lower()))
        said = SURVIVAL if family.timed and not family.rises else DEATH
        return bool(words & said) and not words & MORE_THAN_DEATH and family.counts_events

    @cached_property
    def targets(self) -> dict[str, str]:
        """Each target's name and label."""
        labels = {"system": "All patients", **self.brief.target_labels}
        return {name: labels.get(name, name) for name in self.table("estimates")["target"].unique()}

    def main(self, table: str, outcome: str, target: str) -> pd.DataFrame:
        """A table's rows for the study's main method."""
        return self.table(table, outcome=outcome, target=target, method=self.brief.estimation.method)
