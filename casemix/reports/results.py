"""What a report may read. A public report is given the same interface over released tables only."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import pandas as pd

from casemix.reports.blocks import Kind
from casemix.reports.formats import formatted
from casemix.store.database import Database
from casemix.store.runs import Run
from casemix.study import Study


@dataclass(frozen=True)
class Measure:
    """An outcome, and how its values are written."""

    name: str
    label: str
    binary: bool
    better: str | None

    @property
    def kind(self) -> Kind:
        return "percent" if self.binary else "number"

    @property
    def axis_format(self) -> str:
        return ".1~%" if self.binary else ",.4~r"

    def show(self, value: float) -> str:
        return formatted(value, self.kind)

    def show_gap(self, value: float) -> str:
        """The size of a difference, in words."""
        return f"{100 * value:.1f} percentage points" if self.binary else formatted(value, "number")


@dataclass(frozen=True)
class Results:
    """`facts` identify the run, and are printed in the report's footer."""

    study: Study
    facts: Mapping[str, str]
    names: Collection[str]
    load: Callable[[str], pd.DataFrame]
    public: bool = False
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, database: Database, study: Study, facts: Mapping[str, str]) -> Self:
        return cls(study, facts, database.tables(), database.read)

    @classmethod
    def of_run(cls, run: Run, database: Database) -> Self:
        return cls.of(database, Study.checked(run.manifest["study"]), run.facts)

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
                row["outcome"], row["label"], bool(row["binary"]), None if pd.isna(b := row["better"]) else b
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
