"""The tables that say on whom providers are judged, and how."""

from collections.abc import Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Annotated, Self

import pandas as pd
from pydantic import Field, field_validator, model_validator

from casemix.common.conditions import Condition, Scalar, Where, describe
from casemix.methods.compare.comparison_options import Identifier, Inference
from casemix.methods.core.features import Features
from casemix.methods.standardize.estimation_options import Bootstrap, Estimation
from casemix.study.presentation import Label
from casemix.study.section import StudyTable, Use, where_uses

KINDS = ("where", "provider", "values", "means", "run", "each")
# A reader picks from one list for each of them.
MOST_CHARACTERISTICS = 6


class TargetSettings(StudyTable):
    """Exactly one of the keys in `KINDS` says who its patients are."""

    where: Where | None = Field(default=None, min_length=1)
    provider: Identifier | None = None
    values: dict[str, Scalar] | None = Field(default=None, min_length=1)
    means: dict[str, float | dict[str, float]] | None = Field(default=None, min_length=1)
    run: str | None = Field(default=None, min_length=1)
    run_target: str | None = None
    each: tuple[str, ...] | None = Field(default=None, min_length=1, max_length=MOST_CHARACTERISTICS)
    label: str | None = None

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        given = [kind for kind in KINDS if getattr(self, kind) is not None]
        if len(given) != 1:
            raise ValueError(
                f"give exactly one of {', '.join(KINDS)}. It has {' and '.join(given) or 'none'}."
            )
        if self.run_target is not None and self.run is None:
            raise ValueError("run_target names a target of an earlier run. Give run too, or remove it.")
        if self.each and len(set(self.each)) < len(self.each):
            raise ValueError("each lists a column twice. Remove one.")
        return self

    def uses(self, key: str) -> Iterator[Use]:
        yield from where_uses(self.where or {}, f"{key}.where")
        yield from (Use(column, "category", f"{key}.each") for column in self.each or ())

    def describe(self) -> str:
        if self.where:
            return f"Patients for whom {describe(self.where)}."
        if self.values:
            parts = [f"{name} is {value}" for name, value in self.values.items()]
            return f"A patient for whom {', '.join(parts)}, and who is otherwise like the cohort on average."
        if self.means:
            parts = [_stated(name, value) for name, value in self.means.items()]
            return f"A population with {', '.join(parts)}, and otherwise like the cohort on average."
        if self.each:
            return f"Patients with each combination of {', '.join(self.each)}."
        if self.run:
            which = "All the patients" if self.run_target in (None, "system") else f"Target {self.run_target}"
            return f"{which} of an earlier run, {PureWindowsPath(self.run).name}."
        return f"The patients of provider {self.provider}."


def kinds_of_patient(stored: pd.DataFrame, labels: Mapping[str, Label]) -> dict[str, TargetSettings]:
    """The targets that `each` made, as if they had been written out. `stored` is the table `target_kinds`."""
    found = {}
    for name, rows in stored.groupby("target", sort=False):
        levels = dict(zip(rows["column"], rows["level"], strict=True))
        words = [labels.get(column, Label()).with_level(column, level) for column, level in levels.items()]
        where = {column: Condition(values=(level,)) for column, level in levels.items()}
        found[str(name)] = TargetSettings(where=where, label=", ".join(words))
    return found


def _stated(name: str, value: float | dict[str, float]) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{100 * share:.4g}% {name} {level}" for level, share in value.items())
    return f"a mean {name} of {value:g}"


class StudyEstimation(Estimation):
    """`penalty_curve` is true for the usual penalties, or lists them."""

    penalty_curve: bool | tuple[Annotated[float, Field(gt=0)], ...] = False


class StandardizationTables(StudyTable):
    estimation: StudyEstimation = StudyEstimation()
    features: Features = Features()
    targets: dict[str, TargetSettings] = Field(default_factory=dict)
    bootstrap: Bootstrap = Bootstrap()
    inference: Inference = Inference()

    @field_validator("targets")
    @classmethod
    def _system_is_reserved(cls, targets: dict[str, TargetSettings]) -> dict[str, TargetSettings]:
        if "system" in targets:
            raise ValueError(
                '"system" is the whole cohort, and is always there. Give this target another name.'
            )
        return targets
