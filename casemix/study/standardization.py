"""The tables that say on whom providers are judged, and how."""

from collections.abc import Iterator
from pathlib import PureWindowsPath
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from casemix.conditions import Scalar, Where, describe
from casemix.methods.core.feature_options import Features
from casemix.methods.standardize.estimation_options import Estimation
from casemix.study.section import Section, Use, where_uses

# A provider's identifier is text, even where a study file writes it as a number.
Identifier = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) is int else given)]


KINDS = ("where", "provider", "values", "means", "run")


class Target(Section):
    """Exactly one of the keys in `KINDS` says who its patients are."""

    where: Where | None = Field(default=None, min_length=1)
    provider: Identifier | None = None
    values: dict[str, Scalar] | None = Field(default=None, min_length=1)
    means: dict[str, float | dict[str, float]] | None = Field(default=None, min_length=1)
    run: str | None = Field(default=None, min_length=1)
    run_target: str | None = None
    label: str | None = None

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if len(given := [kind for kind in KINDS if getattr(self, kind) is not None]) != 1:
            raise ValueError(
                f"give exactly one of {', '.join(KINDS)}. It has {' and '.join(given) or 'none'}."
            )
        if self.run_target is not None and self.run is None:
            raise ValueError("run_target names a target of an earlier run. Give run too, or remove it.")
        return self

    def uses(self, key: str) -> Iterator[Use]:
        return where_uses(self.where or {}, f"{key}.where")

    def describe(self) -> str:
        if self.where:
            return f"Patients for whom {describe(self.where)}."
        if self.values:
            parts = [f"{name} is {value}" for name, value in self.values.items()]
            return f"A patient for whom {', '.join(parts)}, and who is otherwise like the cohort on average."
        if self.means:
            parts = [_stated(name, value) for name, value in self.means.items()]
            return f"A population with {', '.join(parts)}, and otherwise like the cohort on average."
        if self.run:
            which = "All the patients" if self.run_target in (None, "system") else f"Target {self.run_target}"
            return f"{which} of an earlier run, {PureWindowsPath(self.run).name}."
        return f"The patients of provider {self.provider}."


def _stated(name: str, value: float | dict[str, float]) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{100 * share:.4g}% {name} {level}" for level, share in value.items())
    return f"a mean {name} of {value:g}"


class StudyEstimation(Estimation):
    """`penalty_curve` is true for the usual penalties, or lists them."""

    penalty_curve: bool | tuple[Annotated[float, Field(gt=0)], ...] = False


class Bootstrap(Section):
    replicates: int = Field(default=500, ge=0)
    scheme: Literal["outcomes", "patients"] = "outcomes"


class Inference(Section):
    false_discovery_rate: float = Field(default=0.05, gt=0, le=0.5)
    contrasts: tuple[tuple[Identifier, Identifier], ...] = ()

    @field_validator("contrasts", mode="before")
    @classmethod
    def _are_pairs(cls, given: Any) -> Any:
        for pair in given if isinstance(given, list | tuple) else ():
            if not isinstance(pair, list | tuple) or len(pair) != 2 or str(pair[0]) == str(pair[1]):
                raise ValueError(
                    f'{pair!r} is not a pair of different providers. Write [["A", "B"], ["A", "C"]].'
                )
        return given


class StandardizationTables(Section):
    estimation: StudyEstimation = StudyEstimation()
    features: Features = Features()
    targets: dict[str, Target] = Field(default_factory=dict)
    bootstrap: Bootstrap = Bootstrap()
    inference: Inference = Inference()

    @field_validator("targets")
    @classmethod
    def _system_is_reserved(cls, targets: dict[str, Target]) -> dict[str, Target]:
        if "system" in targets:
            raise ValueError(
                '"system" is the whole cohort, and is always there. Give this target another name.'
            )
        return targets
