"""The blocks that a section is made of, and how their values are written for a reader."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
    """Short questions, each with a headline and a sentence. `links` gives a question's section, by title."""

    items: Sequence[tuple[str, str, str]]
    links: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Field:
    """A table column. `percent` shows 0.25 as 25.0% and `points` as +25.0; `between` adds "(low to high)".

    A field whose column has no values, as may be so in a public report, is left out.
    `order` names a column of numbers to sort by, for words such as verdicts that have an order of their own.
    """

    column: str
    label: str
    kind: Kind = "text"
    between: tuple[str, str] | None = None
    order: str | None = None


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
class Part:
    """The sections for one kind of reader. If it is `folded`, each shows only its title until opened."""

    title: str
    folded: bool = False


ACTION = Part("What to act on")
CAUSES = Part("What lies behind it")
CHECKS = Part("Checks and methods", folded=True)
PARTS = (ACTION, CAUSES, CHECKS)


@dataclass(frozen=True)
class Section:
    """Shown when its outcome and target are the chosen ones; None means any.

    `part` is needed only where it is not that of the section's module in `sections.ORDER`.
    """

    title: str
    blocks: Sequence[Block]
    outcome: str | None = None
    target: str | None = None
    part: Part | None = None


ABSENT = "–"


def formatted(value: Any, kind: Kind) -> str:
    if pd.isna(value):
        return "" if kind == "text" else ABSENT
    if kind in ("text", "provider") or isinstance(value, str):
        return str(value)
    if kind == "count":
        return f"{value:,.0f}"
    if kind == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}" if value < 0.1 else f"{value:.2f}"
    if kind == "percent":
        text = f"{100 * value:z.1f}%"
    elif kind == "points":
        text = f"{100 * value:+z.1f}"
    elif value == 0 or not math.isfinite(value):
        text = f"{value:zg}"
    elif abs(value) < 1e-4:
        text = f"{value:.1e}"
    else:
        text = f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"
    return text.replace("-", "−")


def p_value(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {formatted(value, 'p')}"


def cells(frame: pd.DataFrame, field: Field) -> list[str]:
    texts = [formatted(value, field.kind) for value in frame[field.column]]
    if field.between is None or not set(field.between) <= set(frame):
        return texts
    ends = zip(texts, frame[field.between[0]], frame[field.between[1]], strict=True)
    return [
        text if pd.isna(low) else f"{text} ({formatted(low, field.kind)} to {formatted(high, field.kind)})"
        for text, low, high in ends
    ]
