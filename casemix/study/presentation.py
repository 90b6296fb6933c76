"""The tables that change only how a report reads, and what a public one may show."""

from typing import Any

from pydantic import Field, field_validator, model_validator

from casemix.methods.core.values import token
from casemix.study.section import StudyTable


class Report(StudyTable):
    introduction: str = ""
    contact: str = ""


class Label(StudyTable):
    """Written as a table, or as the label alone."""

    label: str | None = None
    unit: str | None = None
    levels: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        return {"label": given} if isinstance(given, str) else given

    @field_validator("levels")
    @classmethod
    def _levels_differ(cls, levels: dict[str, str]) -> dict[str, str]:
        if len(set(levels.values())) < len(levels):
            raise ValueError("two levels have the same label, so a reader could not tell them apart.")
        return levels

    def name(self, column: str) -> str:
        return (self.label or column) + (f" ({self.unit})" if self.unit else "")

    def level(self, level: str) -> str:
        alike = (text for key, text in self.levels.items() if token(key) == token(level))
        return self.levels.get(level) or next(alike, level)

    def with_level(self, column: str, level: str) -> str:
        return f"{self.name(column)}: {self.level(level)}"


class PresentationTables(StudyTable):
    report: Report = Report()
    labels: dict[str, Label] = Field(default_factory=dict)

    @field_validator("labels")
    @classmethod
    def _labels_differ(cls, labels: dict[str, Label]) -> dict[str, Label]:
        if len({each.name(column) for column, each in labels.items()}) < len(labels):
            raise ValueError("two columns have the same label, so a reader could not tell them apart.")
        return labels


class Disclosure(StudyTable):
    # Below 3, to say that a count is withheld is to say that it is 1.
    threshold: int = Field(default=11, ge=3)


class DisclosureTables(StudyTable):
    disclosure: Disclosure = Disclosure()
