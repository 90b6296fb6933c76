"""A file's text, to one spelling for each identifier, level, number and date.

The work is done once for each distinct text, so it is the same for ten rows as for ten million.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from casemix.methods.core import Note
from casemix.methods.core.values import folded, label, token
from casemix.readers import dates, numbers
from casemix.study.sources import Source

TEXT = "string[pyarrow]"
MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#null!", "<na>", ".", "\\n"}
# These could be a category's level, but not a number or a date. SAS and Stata have the last.
NO_VALUE = {"none", "nat", "-", "--", "–", "—", "?", *(f".{code}" for code in "_abcdefghijklmnopqrstuvwxyz")}
SPACES = "[\\s\xa0\u2000-\u200a\u202f\u3000]+"
INVISIBLE = "[\\x00\\x1a\u200b\ufeff]"


@dataclass
class Cells:
    """The distinct texts of a column, and how many rows have each.

    `text` is missing for a missing value. `unread` marks what should be a number or date and is not.
    """

    raw: pd.Series
    rows: np.ndarray
    kinds: Collection[str]
    text: pd.Series = field(init=False)
    unread: pd.Series = field(init=False)
    remedy: str = ""


def clean(columns: Mapping[str, Cells], source: Source, key: str, separators: Collection[str]) -> list[Note]:
    """Fill in each column's `text`. A file is written one way, so its columns settle each other's doubts."""
    for cells in columns.values():
        _tidy(cells, source)
    notes = _read_numbers(columns, source, key, ";" in separators) + _read_dates(columns, source, key)
    for name, cells in columns.items():
        if "identifier" in cells.kinds or "category" in cells.kinds:
            # Whole numbers gain ".0" on their way through pandas or a spreadsheet.
            if cells.text.dropna().str.fullmatch(r"-?[0-9]+(\.0+)?").all():
                cells.text = cells.text.str.replace(r"\.0+$", "", regex=True)
            if "identifier" not in cells.kinds and _merge_spellings(cells):
                notes.append(
                    Note(f"Levels of {name} that differ only in case or a full stop were read as one.")
                )
    return notes


def _tidy(cells: Cells, source: Source) -> None:
    text = cells.raw.astype(TEXT).fillna("")
    if (odd := text.str.contains("[^!-~]")).any():
        spaced = text[odd].str.replace(INVISIBLE, "", regex=True).str.replace(SPACES, " ", regex=True)
        text = text.mask(odd, spaced.str.strip().str.normalize("NFC"))
    lower = text.str.lower()
    measured = "number" in cells.kinds or "date" in cells.kinds
    spellings = (MISSING | NO_VALUE if measured else MISSING) - {folded(each) for each in source.not_missing}
    absent = lower.isin(spellings | {"", *(folded(label(each)) for each in source.missing)})
    if source.missing and "identifier" not in cells.kinds:
        absent |= lower.map(token).isin({token(each) for each in source.missing})
    cells.text, cells.unread = text.mask(absent), pd.Series(False, text.index)


def _read_numbers(columns: Mapping[str, Cells], source: Source, key: str, semicolons: bool) -> list[Note]:
    found = {}
    for name, cells in columns.items():
        if "number" in cells.kinds or "outcome" in cells.kinds:
            texts = numbers.bare(cells.text.dropna())
            fit, rows = numbers.fits(texts), cells.rows[texts.index]
            if "number" in cells.kinds or 2 * rows[fit.any(axis=1)].sum() > rows.sum():
                found[name] = texts, fit
    marks = {numbers.shown_mark(fit) for _, fit in found.values()} - {None}
    notes = []
    for name, (texts, fit) in found.items():
        cells, decimal = columns[name], source.decimal or numbers.shown_mark(fit)
        doubt = pd.Series(False, texts.index)
        if decimal is None:
            decimal = "," if marks == {","} else "."
            doubt |= numbers.doubtful(texts, fit, ",") & (len(marks) != 1)
            doubt |= numbers.doubtful(texts, fit, ".") & (marks != {"."} and (semicolons or bool(marks)))
        spelt = numbers.respell(texts, fit, decimal).mask(doubt)
        _take(cells, spelt)
        cells.text = cells.text.mask(cells.unread & cells.text.str.lower().isin(NO_VALUE))
        cells.unread &= cells.text.notna()
        if doubt.any() or fit.any(axis=1)[spelt.isna()].any():
            cells.remedy = (
                f'The mark could be for decimals or for thousands. Set decimal = "." or "," in [{key}], '
                "and write every number that way."
            )
        elif source.decimal is None and texts.str.contains(",").any():
            meaning = "decimals" if decimal == "," else "thousands"
            notes.append(Note(f"Commas in {name} were read as marking {meaning}."))
    return notes


def _read_dates(columns: Mapping[str, Cells], source: Source, key: str) -> list[Note]:
    found = {}
    for name, cells in columns.items():
        if "date" in cells.kinds:
            texts = dates.without_time(cells.text)
            cells.text = cells.text.mask(texts.str.fullmatch(dates.NO_DATE).fillna(False))
            found[name] = texts[cells.text.notna()]
    shown = {name: dates.shown_order(texts.unique()) for name, texts in found.items()}
    orders = set(shown.values()) - {None}
    notes = []
    for name, texts in found.items():
        order = source.dates or shown[name] or (next(iter(orders)) if len(orders) == 1 else None)
        read = {text: dates.parse(text, order, source.dates is not None) for text in texts.unique()}
        _take(columns[name], texts.map(read).astype(TEXT))
        columns[name].remedy = dates.remedy((text for text, day in read.items() if not day), order, key)
        if source.dates is None and any(map(dates.YEAR_LAST.fullmatch, read)):
            notes.append(Note(f"Dates in {name} were read {order or 'with day and month alike'}."))
    return notes


def _take(cells: Cells, spelt: pd.Series) -> None:
    """Use the new spellings, and keep the old where there is none."""
    spelt = spelt.reindex(cells.text.index)
    cells.unread = cells.text.notna() & spelt.isna()
    cells.text = spelt.fillna(cells.text)


def _merge_spellings(cells: Cells) -> bool:
    """Give levels that differ only in case, width or a last full stop their commonest spelling, if any do."""
    plain = cells.text.str.normalize("NFKC").str.casefold().str.removesuffix(".")
    if plain.nunique() == cells.text.nunique():
        return False
    rows = pd.Series(cells.rows).groupby(cells.text.array).transform("sum")
    ranked = pd.DataFrame({"rows": -rows, "text": cells.text}).sort_values(["rows", "text"])
    cells.text = ranked["text"].groupby(plain).transform("first").sort_index().astype(TEXT)
    return True
