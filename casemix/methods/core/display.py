"""How a result shows itself in a console or a notebook."""

from collections.abc import Sequence
from html import escape

import pandas as pd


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
