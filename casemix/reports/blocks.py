"""What a section is made of. All text is plain text: it is escaped when rendered."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

Kind = Literal["text", "provider", "count", "number", "percent", "points", "p"]


@dataclass(frozen=True)
class Text:
    text: str
    tone: Literal["plain", "lead", "warning", "aside"] = "plain"


@dataclass(frozen=True)
class Bullets:
    title: str
    items: Sequence[str]
    folded: bool = False


@dataclass(frozen=True)
class Answers:
    """Short questions, each with a headline and a sentence."""

    items: Sequence[tuple[str, str, str]]


@dataclass(frozen=True)
class Field:
    """A table column. `percent` shows 0.25 as 25.0% and `points` as +25.0; `between` adds "(low to high)".

    A field whose column is absent, as it may be in a public report, is left out.
    """

    column: str
    label: str
    kind: Kind = "text"
    between: tuple[str, str] | None = None


@dataclass(frozen=True)
class Table:
    """A long table is paged, and can be searched and sorted. Rows where `on_request` is true start hidden."""

    title: str
    frame: pd.DataFrame
    fields: Sequence[Field]
    reading: str = ""
    folded: bool = False
    on_request: tuple[str, str] | None = None  # the column, and the label of the switch that shows its rows


@dataclass(frozen=True)
class Chart:
    """`spec` is an Altair chart on `charts.source(name)`, and `data` maps each name to its frame.

    Users' text belongs in `data`, `title` or `reading`, never in the spec, where it could be read as code.
    `reading` is a sentence on how to read the chart. Every column in `data` is embedded, so pass no others.
    A chart with a `name` is what `result.plot(name)` gives in a notebook.
    """

    title: str
    reading: str
    spec: Any
    data: Mapping[str, pd.DataFrame]
    name: str = ""


@dataclass(frozen=True)
class CaseMix:
    """columns  a row a column: label, share (is it an indicator), mean, sd, and target in standard deviations
    own      (providers, columns) its patients' mean less the cohort's, in hundredths of a standard deviation
    after    (providers, columns) its weighted mean less the target's, likewise; NaN where it has no weights
    """

    columns: pd.DataFrame
    own: np.ndarray
    after: np.ndarray
    omitted: int


@dataclass(frozen=True)
class Profiles:
    """The chosen provider's card. `facts` has a row a provider."""

    facts: pd.DataFrame
    fields: Sequence[Field]
    case_mix: CaseMix | None


Block = Text | Bullets | Answers | Table | Chart | Profiles


@dataclass(frozen=True)
class Section:
    """Shown when its outcome and target are the chosen ones; None means any."""

    title: str
    blocks: Sequence[Block]
    outcome: str | None = None
    target: str | None = None
