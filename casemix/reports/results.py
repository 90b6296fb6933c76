"""The tables that a report may read: a run's, a notebook result's, or only those released to the public."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

import pandas as pd

from casemix.methods.core import Family, Output
from casemix.methods.core.families import stored_family
from casemix.reports.blocks import Kind
from casemix.reports.formats import formatted
from casemix.store.database import Database
from casemix.store.runs import Run
from casemix.study import Study

NOTE_TYPES = dict.fromkeys(("stage", "outcome", "target", "method", "text"), "string") | {
    "patients": "Int64",
    "warning": "bool",
}


@dataclass(frozen=True)
class Measure:
    """An outcome, and how its values are written."""

    name: str
    label: str
    family: Family
    better: str | None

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
class Results:
    """`facts` identify the run, and are printed in the report's footer."""

    study: Study
    facts: Mapping[str, str]
    names: Collection[str]
    load: Callable[[str], pd.DataFrame]
    public: bool = False
    opening_target: str = "system"
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, database: Database, study: Study, facts: Mapping[str, str]) -> Self:
        return cls(study, facts, database.tables(), database.read)

    @classmethod
    def of_run(cls, run: Run, database: Database) -> Self:
        return cls.of(database, Study.checked(run.manifest["study"]), run.facts)

    @classmethod
    def of_outputs(cls, study: Study, outputs: Iterable[Output], opening_target: str) -> Self:
        """The tables that a run would have stored from these outputs."""
        parts: dict[str, list[pd.DataFrame]] = {}
        notes: list[dict[str, Any]] = []
        for output in outputs:
            notes += [{**output.keys, **asdict(note)} for note in output.notes]
            for name, table in output.tables.items():
                parts.setdefault(name, []).append(table.assign(**output.keys))
        tables = {name: pd.concat(each, ignore_index=True) for name, each in parts.items()}
        tables["notes"] = pd.DataFrame(notes, columns=list(NOTE_TYPES)).astype(NOTE_TYPES)
        return cls(study, {}, list(tables), tables.__getitem__, opening_target=opening_target)

    @property
    def adjusted(self) -> bool:
        """Whether anything about the patients is allowed for."""
        study = self.study
        return bool(study.covariates.names or any(each.expected for each in study.outcomes.values()))

    @property
    def row_noun(self) -> str:
        return "episode" if self.study.stays else "patient"

    def has(self, *tables: str) -> bool:
        return all(table in self.names for table in tables)

    def table(self, name: str, /, **equal: object) -> pd.DataFrame:
        """The rows whose columns have the given values; None matches a missing one."""
        if (key := ("table", name)) not in self.memo:
            self.memo[key] = self.load(name)
        frame = self.memo[key]
        for column, value in equal.items():
            frame = frame[frame[column].isna() if value is None else frame[column] == value]
        return frame.reset_index(drop=True)

    @cached_property
    def measures(self) -> list[Measure]:
        return [
            Measure(
                row["outcome"], row["label"], stored_family(row), None if pd.isna(b := row["better"]) else b
            )
            for row in self.table("outcomes").to_dict("records")
        ]

    @cached_property
    def targets(self) -> dict[str, str]:
        """Each target's name and label."""
        if not self.has("estimates"):
            return {}
        given = self.study.targets
        labels = {"system": "All patients"} | {name: each.label or name for name, each in given.items()}
        return {name: labels.get(name, name) for name in self.table("estimates")["target"].unique()}

    def main(self, table: str, outcome: str, target: str) -> pd.DataFrame:
        """A table's rows for the study's main method."""
        return self.table(table, outcome=outcome, target=target, method=self.study.estimation.method)
