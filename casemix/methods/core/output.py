"""The tables and notes that one step of an analysis gives, ready to be stored or reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from casemix.methods.core.notes import Note


@dataclass(frozen=True)
class Output:
    """`keys` holds the names of the outcome, target and method that the rows and the notes are about."""

    keys: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[Note] = ()
