"""The columns that conditions need, and how each is read."""

from collections.abc import Iterator

from casemix.conditions import Where
from casemix.study.section import Use


def where_uses(where: Where, key: str) -> Iterator[Use]:
    for column, each in where.items():
        yield Use(column, "date" if each.is_dated else "number" if each.is_range else "category", key)
