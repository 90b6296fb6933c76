"""Give SQL the meaning of a long file's text.

Python decides what each distinct text means, so that SQL only ever looks text up.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from casemix.conditions import Condition
from casemix.methods.core.matching import meets
from casemix.readers.dates import YEARS
from casemix.readers.request import VALUE
from casemix.store.database import quoted, registered
from casemix.tasks.intake.inputs import Input

FIRST_DAY = np.datetime64(f"{YEARS.start}-01-01")


def day_numbers(dates: Any) -> np.ndarray:
    """Days since the earliest date that can be read, so that none is negative. NaN where missing."""
    return (np.asarray(dates, "datetime64[D]") - FIRST_DAY) / np.timedelta64(1, "D")


class LookUps:
    """Builds one query over a stored input. Each column is joined once, however much is asked of it."""

    def __init__(self, given: Input) -> None:
        self.given = given
        self._values: dict[str, dict[str, np.ndarray]] = {}

    def value(self, name: str, values: Any, default: str = "NULL") -> str:
        """SQL for a row's value, from one for each distinct text of this column. NaN stands for NULL."""
        fields = self._values.setdefault(name, {})
        fields[field := f"v{len(fields)}"] = np.asarray(values)
        found = f"look_up_{list(self._values).index(name)}.{field}"
        return found if default == "NULL" else f"coalesce({found}, {default})"

    def day(self, name: str) -> str:
        return self.value(name, day_numbers(self.given.columns[name].typed)) + "::INTEGER"

    def meets(self, names: Sequence[str], condition: Condition, several: bool, codes: bool = False) -> str:
        """SQL for whether a row meets the condition in its one column or, with `several`, in any of them."""
        sought, wanted = condition.over_several_columns() if several else (condition, True)
        columns = self.given.columns
        tests = [self.value(name, meets(columns[name].typed, sought, codes), "false") for name in names]
        return f"({'' if wanted else 'NOT '}({' OR '.join(tests)}))"

    def meets_all(self, where: Mapping[str, Condition]) -> str:
        tests = [
            self.meets(self.given.spelt_out([name]), condition, name in self.given.members)
            for name, condition in where.items()
        ]
        return " AND ".join(tests) or "true"

    @contextmanager
    def joined(self, connection: duckdb.DuckDBPyConnection) -> Iterator[str]:
        """The query's FROM clause, in which the input is called `given`."""
        frames, clause = {}, f"input_{self.given.role} AS given"
        for k, (name, values) in enumerate(self._values.items()):
            column = self.given.columns[name]
            frame = pd.DataFrame({"text": column.raw.array, **values})
            frames[f"look_up_{k}"] = frame = frame[column.text.notna().to_numpy()]
            # A blank has a meaning only where `recode` gives it one.
            equals = "IS NOT DISTINCT FROM" if frame["text"].isna().any() else "="
            clause += f" LEFT JOIN look_up_{k} ON given.{quoted(VALUE + name)} {equals} look_up_{k}.text"
        with registered(connection, **frames):
            yield clause
