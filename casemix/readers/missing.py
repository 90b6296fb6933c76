"""Which of a column's texts mean that there is no value, and whether that could be a mistake."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from casemix.common.conditions import Scalar
from casemix.common.errors import count, listing
from casemix.methods.core import Note
from casemix.methods.core.values import folded, label, token
from casemix.readers import dates
from casemix.study.sources import Source

MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#null!", "<na>", ".", "\\n"}
# SAS and Stata write a reason for a missing value as one of these.
SPECIAL = {f".{code}" for code in "_abcdefghijklmnopqrstuvwxyz"}
# These could be a category's level, but not a number or a date.
NO_VALUE = {"none", "nat", "-", "--", "–", "—", "?", *SPECIAL}
# A reader puts this before a code that its file declares to be missing.
DECLARED = "<missing>"
COULD_BE_NAMES = {"na", "nan", "null"}


@dataclass
class Missing:
    """`absent` marks every text with no value, and `unknown` those that say there is one but not what."""

    absent: pd.Series
    unknown: pd.Series
    notes: list[Note] = field(default_factory=list)
    advice: str = ""


def find_missing(
    name: str, text: pd.Series, rows: np.ndarray, kinds: Collection[str], source: Source, key: str
) -> Missing:
    declared = text.str.startswith(DECLARED).astype(bool)
    if declared.any():
        text = text.str.removeprefix(DECLARED)
    lower, is_id = text.str.lower(), "identifier" in kinds
    usual = MISSING | NO_VALUE if "number" in kinds or "date" in kinds else MISSING
    usual = usual - {folded(label(each)) for each in source.listed("not_missing", name)} | {""}
    spelt = lower.isin(usual)
    declared |= lower.isin(SPECIAL & usual)
    blank = (spelt & (lower != "?") & ~declared) | _among(lower, source.listed("blank", name), is_id)
    if "date" in kinds:
        blank |= dates.without_time(text).str.fullmatch(dates.NO_DATE).astype(bool)
    coded = _among(lower, source.listed("missing", name), is_id) | declared
    found = Missing(spelt | blank | coded, (spelt | coded) & ~blank)

    def shown(marked: pd.Series) -> str:
        values = listing([repr(each) for each in text[marked].unique()], 3)
        return f"{values} in {name} was read as missing in {count(int(rows[marked].sum()), 'row')}."

    named = spelt & ~coded & lower.isin(COULD_BE_NAMES)
    if named.any() and (is_id or ("category" in kinds and _among_initials(text, named, found.absent))):
        example = text[named].iloc[0]
        found.advice = f'If it is a real value, set not_missing = {{ "{name}" = ["{example}"] }} in [{key}].'
        found.notes.append(Note(f"{shown(named)} {found.advice}", warning=True))
        found.advice = f"{example!r} was read as missing. {found.advice}"
    coded &= ~blank
    for_all = coded.any() and _among(lower[coded], source.for_every_column("missing"), is_id).any()
    named_here = _among(lower, source.listed("missing", name), is_id) if declared.any() else coded
    if not for_all and not (declared & coded & ~named_here).any():
        return found
    by_column = (
        f'name the columns that it is meant for, as in missing = {{ COLUMN = ["{text[coded].iloc[0]}"] }}'
    )
    if is_id and for_all:
        found.advice = f"{key}.missing applies to every column. If that is an id, {by_column}."
        found.notes.append(Note(f"{shown(coded)} {found.advice}", warning=True))
    elif "number" in kinds and for_all and _within_the_rest(text, coded, found.absent):
        advice = f"It lies among the column's other values. If it is a real one, {by_column}."
        found.notes.append(Note(f"{shown(coded)} {advice}", warning=True))
    elif "death" in kinds and not blank.any():
        # Some patients must be alive, and the file has no other way to say so.
        living = lower == pd.Series(rows[coded]).groupby(lower[coded].array).sum().idxmax()
        found.unknown &= ~living
        advice = (
            "No cell is blank, so these patients were taken to be alive. If they are, list the code in "
            f"{key}.blank instead. If they died on an unknown date, {by_column}."
        )
        found.notes.append(Note(f"{shown(living)} {advice}", warning=True))
    elif "death" not in kinds and "code" not in kinds:
        found.notes.append(Note(shown(coded)))
    elif not for_all:
        advice = f"If it means that there is none, list it in {key}.blank."
        found.notes.append(Note(f"{shown(coded)} The file marks it as unknown. {advice}"))
    return found


def _among(lower: pd.Series, codes: Sequence[Scalar], is_id: bool) -> pd.Series:
    """An id is matched as text, since 9 and 009 may be two providers. Elsewhere 9 is also 9.0."""
    found = lower.isin([folded(label(each)) for each in codes])
    return found | lower.map(token).isin(set(map(token, codes))) if codes and not is_id else found


def _among_initials(text: pd.Series, named: pd.Series, absent: pd.Series) -> bool:
    """NA beside GB and ZA may be Namibia."""
    others = text[~absent]
    return (text[named] == "NA").any() and len(others) > 1 and others.str.fullmatch("[A-Z]{2}").all()


def _within_the_rest(text: pd.Series, coded: pd.Series, absent: pd.Series) -> bool:
    values = pd.to_numeric(text, errors="coerce").astype(float)
    return bool(values[coded].between(values[~absent].min(), values[~absent].max()).any())
