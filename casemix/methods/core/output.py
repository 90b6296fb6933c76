"""What a step of an analysis gives: named tables, notes, and a summary for a console or a notebook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd


@dataclass(frozen=True)
class Note:
    """`patients` is kept out of the text so that a public report can withhold a small count.

    A report looks for a note by its `code`, if at all, and never by its words.
    """

    text: str
    patients: int | None = None
    warning: bool = False
    code: str = ""

    def __str__(self) -> str:
        return self.text if self.patients is None else f"{self.text} Patients: {self.patients:,}."


@dataclass(frozen=True)
class Output:
    """`keys` holds the names of the outcome, target and method that the rows and the notes are about."""

    keys: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[Note] = ()


class Displayed:
    """Subclasses are dataclasses with repr=False."""

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        """A heading, the main table and notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, table, notes = self._summary()
        body = table.to_string(index=False, max_rows=12, float_format="{:.4g}".format)
        return "\n".join([heading, body, *(f"- {note}" for note in notes)])

    def _repr_html_(self) -> str:
        heading, table, notes = self._summary()
        body = table.to_html(index=False, max_rows=12, float_format="{:.4g}".format, escape=True)
        items = "".join(f"<li>{escape(note)}</li>" for note in notes)
        return f"<p><strong>{escape(heading)}</strong></p>{body}<ul>{items}</ul>"
