"""The study file's [estimation] and [bootstrap] tables, whose keys are also arguments of `standardize`."""

from functools import partial
from math import inf
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from casemix.common.errors import listing
from casemix.common.limits import MOST_REPLICATES
from casemix.common.settings import Settings, known_method
from casemix.methods.standardize.estimators import ESTIMATORS, Estimator, methods_reading

AUTO = "auto"
Method = Annotated[str, AfterValidator(partial(known_method, ESTIMATORS))]


class Options(Settings):
    method: Method = "layered"
    compare: tuple[Method, ...] = ()
    tolerance: float = Field(default=0.02, ge=0)
    penalty: float = Field(default=0.001, gt=0)
    max_weight: float | None = Field(default=None, gt=0, le=1)
    leave_to_model: tuple[str, ...] = ()
    null_cases: Literal["anywhere", "own"] = "anywhere"
    propensity: Literal["multinomial", "separate"] = "multinomial"
    solver: Literal["newton", "clarabel", "mosek"] = "newton"
    confidence: float = Field(default=0.95, ge=0.5, lt=1)

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.method]

    @property
    def methods(self) -> tuple[str, ...]:
        """The main method, then those it is compared with."""
        return tuple(dict.fromkeys((self.method, *self.compare)))

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        for key in self.ignored:
            # One tolerance and penalty are often carried through a loop over methods, so these get a note.
            if key not in ("tolerance", "penalty") or getattr(self, key) == AUTO:
                readers = listing([f'"{name}"' for name in methods_reading(key)], 12)
                raise ValueError(
                    f"{key} applies only to method = {readers}. Remove it, or change the method."
                )
        return self

    @property
    def ignored(self) -> list[str]:
        """The settings that were changed from their defaults, and that none of the methods reads."""
        read = {key for method in self.methods for key in ESTIMATORS[method].reads}
        specific = [key for key in Options.model_fields if methods_reading(key)]
        changed = [key for key in specific if getattr(self, key) != Options.model_fields[key].default]
        return [key for key in changed if key not in read]

    @property
    def tunes(self) -> bool:
        return self.tolerance == AUTO and "tolerance" in self.estimator.reads

    def resolved(self, tuned: float | None = None) -> "Options":
        """With a number for the tolerance. Until it is `tuned`, an automatic one has its default."""
        given = {key: value for key, value in self if key in Options.model_fields and value != AUTO}
        return Options.model_construct(None, **given | ({"tolerance": tuned} if tuned else {}))

    def by(self, method: str) -> Self:
        return self.model_copy(update={"method": method})


class Estimation(Options):
    """Options as a user writes them, where the tolerance may be left to tuning."""

    tolerance: float | Literal["auto"] = 0.02  # type: ignore[assignment]

    @field_validator("tolerance", mode="before")
    @classmethod
    def _number_or_auto(cls, given: Any) -> Any:
        if given != AUTO and (
            isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < inf
        ):
            raise ValueError(f'{given!r} is neither a number, 0 or more, nor "{AUTO}".')
        return given


class Bootstrap(Settings):
    replicates: int = Field(default=500, ge=0, le=MOST_REPLICATES)
    scheme: Literal["outcomes", "patients"] = "outcomes"
