"""A file's text, to one spelling for each identifier, level, number and date.

The work is done once for each distinct text, so it is the same for ten rows as for ten million.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.core import Note
from casemix.methods.core.values import label, level_key
from casemix.readers import dates
from casemix.readers.missing import NO_VALUE, find_missing
from casemix.study.sources import Source

NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE](?:\+?0?[0-9]{1,2}|-[0-9]{1,3}))?$"
OTHER = {".": ",", ",": "."}
ORDINARY = dict(zip("０１２３４５６７８９．，−", "0123456789.,-", strict=True))
# Accounts write a refund as (500.00), 500.00- or 500.00 CR.
CREDIT = r"^([$€£]? ?)\( ?([^()-]+?) ?\)( ?[$€£]?)$|^([^()-]+?) ?(?:-|CR|Cr|cr)$"
CREDIT_SIGN = r"[0-9] ?[$€£]? ?(?:\)|-$|CR$|Cr$|cr$)"
MONEY = r"[$€£]|[.,][0-9]{2}"
BOUND = re.compile(
    r"(?P<sign>[<>≤≥]=?|over|under|above|below)? ?(?P<number>[0-9]+(?:\.[0-9]+)?) ?"
    r"(?P<more>\+|(?:or|and|&) (?:more|over|older|above|less|under|younger|below))?",
    re.IGNORECASE,
)


def _pattern(decimal: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{OTHER[decimal]} '’][0-9]{{3}})+"
    return f"[+-]?(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def bare(texts: pd.Series, amounts: bool = False) -> pd.Series:
    """Without currency signs, and with ordinary digits and minus signs.

    Brackets make a number negative only among `amounts`, or in a column that is written like money.
    """
    odd = texts.str.contains("[^0-9.,eE+-]|-$")
    plain = texts[odd]
    if plain.str.contains(f"[{''.join(ORDINARY)}]").any():
        for character, ordinary in ORDINARY.items():
            plain = plain.str.replace(character, ordinary)
    credits = plain.str.contains(CREDIT_SIGN)
    if credits.any() and (amounts or plain[credits].str.contains(MONEY).any()):
        negative = plain[credits].map(lambda text: re.sub(CREDIT, r"-\1\2\3\4", text))
        plain = plain.mask(credits, negative)
    plain = plain.str.replace("^(-?)[$€£] ?| ?[$€£]$", r"\1", regex=True)
    return texts.mask(odd, plain)


def bounds(texts: pd.Series) -> dict[str, str]:
    """The first few texts that give only a bound, such as "> 89" or "120 +", each with a likely number."""
    found: dict[str, str] = {}
    for text in texts.unique()[:1000]:
        parts = BOUND.fullmatch(text)
        if parts and (parts["sign"] or parts["more"]) and len(found) < 4:
            above = (parts["sign"] or "").lower() in (">", "over", "above") and parts["number"].isdigit()
            found[text] = f"{float(parts['number']) + above:.12g}"
    return found


def fits(texts: pd.Series) -> pd.DataFrame:
    """Whether each text is a number if the decimal mark is a point, and if it is a comma."""
    return pd.DataFrame({mark: texts.str.fullmatch(_pattern(mark)).astype(bool) for mark in OTHER})


def shown_mark(fit: pd.DataFrame) -> str | None:
    """The decimal mark that some of the texts leave no doubt about. If both, the commoner."""
    points, commas = (fit["."] & ~fit[","]).sum(), (fit[","] & ~fit["."]).sum()
    return "," if commas > points else "." if points else None


def doubtful(texts: pd.Series, fit: pd.DataFrame, mark: str) -> pd.Series:
    """Texts like 1,234, whose value depends on what `mark` means."""
    return fit["."] & fit[","] & texts.str.contains(mark, regex=False).astype(bool)


def respell(texts: pd.Series, fit: pd.DataFrame, decimal: str) -> pd.Series:
    """With a decimal point and no grouping. Missing where the text is not a number."""
    spelt = texts.str.replace(f"[{OTHER[decimal]} '’]", "", regex=True).str.replace(",", ".")
    return spelt.where(fit[decimal] & spelt.str.fullmatch(NUMBER))


TEXT = "string[pyarrow]"
SPACES = "[\\s\xa0\u2000-\u200a\u202f\u3000]+"
INVISIBLE = "[\\x00\\x1a\u200b\ufeff]"


@dataclass
class Cells:
    """The distinct texts of a column, and how many rows have each.

    `text` is missing for a missing value, and `unknown` marks those that were a code for "unknown" and not a
    blank. `unread` marks what should be a number or date and is not. `stated` holds what a date says if that
    is only its month ("2021-03") or its year. `advice` is what to do if too much of the column is missing.
    """

    raw: pd.Series
    rows: np.ndarray
    kinds: Collection[str]
    text: pd.Series = field(init=False)
    unread: pd.Series = field(init=False)
    unknown: pd.Series = field(init=False)
    stated: pd.Series | None = None
    remedy: str = ""
    advice: str = ""

    def rows_of(self, marked: pd.Series) -> str:
        return count(int(self.rows[marked.index[marked.to_numpy(bool)]].sum()), "row")


def clean(columns: Mapping[str, Cells], source: Source, key: str, separators: Collection[str]) -> list[Note]:
    """Fill in each column's `text`. A file is written one way, so its columns settle each other's doubts."""
    notes: list[Note] = []
    given_numbers = {}
    for name, cells in columns.items():
        cells.text = _tidied(cells.raw)
        cells.unread = pd.Series(False, cells.raw.index)
        given_numbers[name] = _recode(name, cells, source, notes)
        missing = find_missing(name, cells.text, cells.rows, cells.kinds, source, key)
        cells.text, cells.unknown, cells.advice = (
            cells.text.mask(missing.absent),
            missing.unknown,
            missing.advice,
        )
        notes += missing.notes
    notes += _read_numbers(columns, source, key, ";" in separators) + _read_dates(columns, source, key)
    for name, cells in columns.items():
        given = given_numbers[name]
        if given is not None:
            cells.text = given.fillna(cells.text)
        if "code" in cells.kinds:
            # 250.0 is a diagnosis, but 4280.0 is 4280 after passing through a column of numbers.
            cells.text = cells.text.str.replace(r"^([0-9]{4,})\.0+$", r"\1", regex=True)
        elif "identifier" in cells.kinds or "category" in cells.kinds:
            # Whole numbers gain ".0" on their way through pandas or a spreadsheet.
            dotted = cells.text.str.contains(".", regex=False).any()
            if dotted and cells.text.dropna().str.fullmatch(r"-?[0-9]+(\.0+)?").all():
                cells.text = cells.text.str.replace(r"\.0+$", "", regex=True)
            if "identifier" not in cells.kinds and _merge_spellings(cells):
                notes.append(
                    Note(f"Levels of {name} that differ only in case or a full stop were read as one.")
                )
    return notes


def _tidied(raw: pd.Series) -> pd.Series:
    text = raw.astype(TEXT).fillna("")
    odd = text.str.contains("[^!-~]")
    if odd.any():
        spaced = text[odd].str.replace(INVISIBLE, "", regex=True).str.replace(SPACES, " ", regex=True)
        text = text.mask(odd, spaced.str.strip().str.normalize("NFC"))
    return text


def _recode(name: str, cells: Cells, source: Source, notes: list[Note]) -> pd.Series | None:
    """Apply `recode`. Numbers are returned, to be put in last, as the file may have another decimal mark."""
    mapping = source.recoded(name)
    if not mapping:
        return None
    keys = cells.text.map(lambda text: level_key(text).replace(" ", ""))
    given = pd.Series(None, cells.text.index, TEXT)
    for old, new in mapping.items():
        found = keys == level_key(old).replace(" ", "")
        if found.any():
            notes.append(Note(f"In {name}, {old!r} was read as {new} in {cells.rows_of(found)}."))
        is_number = isinstance(new, int | float) and not isinstance(new, bool) and "date" not in cells.kinds
        cells.text = cells.text.mask(found, "" if is_number else label(new))
        given = given.mask(found & is_number, label(new))
    return given


def _read_numbers(columns: Mapping[str, Cells], source: Source, key: str, semicolons: bool) -> list[Note]:
    found = {}
    for name, cells in columns.items():
        if "number" in cells.kinds or "outcome" in cells.kinds:
            texts = bare(cells.text.dropna(), "amount" in cells.kinds)
            fit, rows = fits(texts), cells.rows[texts.index]
            if "number" in cells.kinds or 2 * rows[fit.any(axis=1)].sum() > rows.sum():
                found[name] = texts, fit
    marks = {shown_mark(fit) for _, fit in found.values()} - {None}
    notes = []
    for name, (texts, fit) in found.items():
        cells, decimal = columns[name], source.decimal or shown_mark(fit)
        doubt = pd.Series(False, texts.index)
        if decimal is None:
            decimal = "," if marks == {","} else "."
            doubt |= doubtful(texts, fit, ",") & (len(marks) != 1)
            doubt |= doubtful(texts, fit, ".") & (marks != {"."} and (semicolons or bool(marks)))
        spelt = respell(texts, fit, decimal).mask(doubt)
        credits = spelt.notna() & cells.text[texts.index].str.contains(CREDIT_SIGN)
        if credits.any():
            text = f"In {name}, amounts in brackets or marked as credits were read as negative"
            notes.append(Note(f"{text} in {cells.rows_of(credits)}."))
        _take(cells, spelt)
        cells.text = cells.text.mask(cells.unread & cells.text.str.lower().isin(NO_VALUE))
        cells.unread &= cells.text.notna()
        if doubt.any() or fit.any(axis=1)[spelt.isna()].any():
            cells.remedy = (
                f'The mark could be for decimals or for thousands. Set decimal = "." or "," in [{key}], '
                "and write every number that way."
            )
        elif limits := bounds(cells.text[cells.unread]):
            pairs = ", ".join(f"{json.dumps(text, ensure_ascii=False)} = {n}" for text, n in limits.items())
            cells.remedy = (
                f"To give such a value a number, set recode = {{ {json.dumps(name, ensure_ascii=False)} = "
                f"{{ {pairs} }} }} in [{key}], with the number that suits."
            )
        elif source.decimal is None and texts.str.contains(",").any():
            meaning = "decimals" if decimal == "," else "thousands"
            notes.append(Note(f"Commas in {name} were read as marking {meaning}."))
    return notes


def _read_dates(columns: Mapping[str, Cells], source: Source, key: str) -> list[Note]:
    found = {}
    notes: list[Note] = []
    for name, cells in columns.items():
        if "date" in cells.kinds:
            if source.timezone:
                cells.text = dates.in_zone(cells.text, source.timezone)
            elif dates.midnights_elsewhere(cells.text):
                text = f"The times in {name} look like local midnights in UTC, so each day is one early."
                advice = f'In [{key}], set timezone to their zone, such as "Europe/Amsterdam", or to "UTC".'
                notes.append(Note(f"{text} {advice}", warning=True))
            texts = dates.without_time(cells.text)
            cells.text = cells.text.mask(texts.str.fullmatch(dates.NO_DATE).fillna(False))
            found[name] = texts[cells.text.notna()]
    shown = {name: dates.shown_order(texts.unique()) for name, texts in found.items()}
    orders = set(shown.values()) - {None}
    for name, texts in found.items():
        order = source.dates or shown[name] or (next(iter(orders)) if len(orders) == 1 else None)
        notes += _read_date_column(name, columns[name], texts, order, source, key)
    return notes


def _read_date_column(
    name: str, cells: Cells, texts: pd.Series, order: str | None, source: Source, key: str
) -> Iterator[Note]:
    read = {text: dates.parse(text, order, source.dates is not None) for text in texts.unique()}
    years = dates.years_among_counts(read) if order in dates.EPOCHS else {}
    read |= dict.fromkeys(years)
    if source.partial_dates:
        stated = {text: part for text, day in read.items() if not day and (part := dates.partial(text))}
        read |= {text: dates.filled(part, source.partial_dates) for text, part in stated.items()}
        if stated:
            cells.stated = texts.map(stated).astype(TEXT).reindex(cells.text.index)
            for size, part in ((7, "month"), (4, "year")):
                these = cells.stated.str.len().fillna(0) == size
                if these.any():
                    text = f"{name} gives only the {part} in {cells.rows_of(these)}, and the"
                    yield Note(f"{text} {source.partial_dates} day of it was filled in.")
    _take(cells, texts.map(read).astype(TEXT))
    cells.remedy = dates.remedy((text for text, day in read.items() if not day), order, key, years)
    if source.dates is None and any(map(dates.YEAR_LAST.fullmatch, read)):
        yield Note(f"Dates in {name} were read {order or 'with day and month alike'}.")


def _take(cells: Cells, spelt: pd.Series) -> None:
    """Use the new spellings, and keep the old where there is none."""
    spelt = spelt.reindex(cells.text.index)
    cells.unread = cells.text.notna() & spelt.isna()
    cells.text = spelt.fillna(cells.text)


def _merge_spellings(cells: Cells) -> bool:
    """Give levels that differ only in case, width or a last full stop their commonest spelling, if any do."""
    plain = cells.text.map(level_key, na_action="ignore")
    if plain.nunique() == cells.text.nunique():
        return False
    rows = pd.Series(cells.rows).groupby(cells.text.array).transform("sum")
    ranked = pd.DataFrame({"rows": -rows, "text": cells.text}).sort_values(["rows", "text"])
    cells.text = ranked["text"].groupby(plain).transform("first").sort_index().astype(TEXT)
    return True
