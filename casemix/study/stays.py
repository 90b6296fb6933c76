"""The [stays] and [comorbidity] tables: from hospital claims to episodes of care and their covariates."""

from collections.abc import Callable, Collection, Iterator
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from casemix.common.conditions import Where
from casemix.study.section import StudyTable, Use, where_uses
from casemix.study.sources import MOST_DAYS, Alternatives, Columns, Source, as_list

# Names that a condition on stays may use in place of a column's.
PRINCIPAL, DIAGNOSES, PROCEDURES = "principal", "diagnoses", "procedures"
CODE_GROUPS = (PRINCIPAL, DIAGNOSES, PROCEDURES)
EPISODE_COLUMNS = (
    "row",
    "patient",
    "provider",
    "first_provider",
    "admitted",
    "discharged",
    "stays",
    "planned",
)


class Stays(Source):
    """`where` selects the index episodes, and `planned` says which admissions are no readmission.

    Left out, `not_acute` takes the units that Medicare's provider numbers mark.
    """

    patient: str
    provider: str
    admitted: str
    discharged: str
    id: str | None = None
    order: str | None = None
    diagnoses: Columns = ()
    procedures: Columns = ()
    cost: str | None = None
    where: Alternatives = ()
    planned: Alternatives = ()
    not_acute: Alternatives | None = None
    washout_days: int | None = Field(default=None, ge=1, le=MOST_DAYS)
    one_episode: Literal["first", "random"] | None = None
    one_episode_per: Literal["year", "study"] = "year"
    max_unusable: float = Field(default=0.25, ge=0, le=1)

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.one_episode is None and self.one_episode_per != "year":
            raise ValueError("one_episode_per applies only with one_episode.")
        return self

    def columns(self, key: str) -> Iterator[Use]:
        yield from self._named(key, "identifier", "patient", "provider")
        yield from self._named(key, "code", "id")
        yield from self._named(key, "date", "admitted", "discharged")
        yield from self._named(key, "number", "cost", "order")
        yield from self._named(key, "amount", "cost")
        yield from self._codes(key, "diagnoses", "procedures")

    def columns_of(self, group: str, spelt_out: Callable[[Collection[str]], list[str]]) -> list[str]:
        """The columns that one of CODE_GROUPS stands for."""
        columns = spelt_out(self.procedures if group == PROCEDURES else self.diagnoses)
        return columns[:1] if group == PRINCIPAL else columns


def stay_uses(where: Where, key: str) -> Iterator[Use]:
    return where_uses({name: each for name, each in where.items() if name not in CODE_GROUPS}, key)


class Comorbidity(StudyTable):
    """One of `codes`, `codes_column` and `icd10_from` says which system each diagnosis is in."""

    index: Annotated[tuple[Literal["charlson", "elixhauser"], ...], BeforeValidator(as_list)] = Field(
        default=("charlson",), min_length=1
    )
    codes: Literal["icd9", "icd10"] | None = None
    codes_column: str | None = None
    icd10_from: date | None = None
    lookback_days: int = Field(default=365, ge=0, le=MOST_DAYS)
    confirm_days: int | None = Field(default=None, ge=1, le=MOST_DAYS)
    inpatient: Where = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_system(self) -> Self:
        if sum(each is not None for each in (self.codes, self.codes_column, self.icd10_from)) != 1:
            raise ValueError(
                'give one of codes ("icd9" or "icd10"), codes_column (the column that says which) and '
                "icd10_from (the date of the change)."
            )
        if self.inpatient and self.confirm_days is None:
            raise ValueError("inpatient applies only with confirm_days.")
        if self.confirm_days is not None and self.confirm_days >= self.lookback_days:
            raise ValueError("no two claims can be confirm_days apart within lookback_days. Lengthen that.")
        return self

    def gives(self, column: str) -> bool:
        """Whether this is the name of a score, or has the form of a single condition's."""
        return column.partition("_")[0] in self.index and "*" not in column

    def columns(self, role: str) -> Iterator[Use]:
        """What it needs of a file that has diagnoses."""
        if self.codes_column:
            yield Use(self.codes_column, "category", "comorbidity.codes_column")
        if role == "claims":
            yield from where_uses(self.inpatient, "comorbidity.inpatient")
