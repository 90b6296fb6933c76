"""A table of the study file, and the patient columns that it needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from casemix.common.conditions import Where
from casemix.common.settings import Settings

# A code is a diagnosis or a procedure. The last three add to another kind: a number, a date and a date.
Kind = Literal[
    "identifier", "number", "category", "text", "code", "outcome", "date", "amount", "death", "birth"
]
REFINEMENTS = ("amount", "death", "birth")


@dataclass(frozen=True)
class Use:
    """A column of an input file, how to read it, and the study key that asks for it.

    With `several`, a name with a * may stand for several columns.
    """

    column: str
    kind: Kind
    key: str
    several: bool = False


class StudyTable(Settings):
    def uses(self, key: str) -> Iterator[Use]:
        """The patients' columns that this table, which stands at `key`, needs. By default, its parts'."""
        for name, value in self:
            inner = f"{key}.{name}" if key else name
            parts = (
                {f"{inner}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {inner: value}
            )
            for where, part in parts.items():
                if isinstance(part, StudyTable):
                    yield from part.uses(where)


def where_uses(where: Where, key: str) -> Iterator[Use]:
    for column, each in where.items():
        yield Use(column, "date" if each.is_dated else "number" if each.is_range else "category", key, True)
