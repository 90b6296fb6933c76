"""Dates as people and systems write them, to ISO 8601."""

import re
from collections.abc import Iterable
from datetime import date, timedelta

import pandas as pd

NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:size]: k for k, name in enumerate(NAMES.split(), 1) for size in (3, 4, 9)}
EPOCHS = {"excel": date(1899, 12, 30), "sas": date(1960, 1, 1)}
YEARS = range(1850, 2200)

TIME = r"(?i)[T :][0-9]{1,2}:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)? ?([ap]m)? ?(Z|UTC|[+-][0-9]{2}:?([0-9]{2})?)?$"
# Databases write "not yet" and "never" as these.
NO_DATE = r"9999[-/.]?12[-/.]?31|(31[-/. ]?(12|dec)|12[-/.]31)[-/. ]?9999|0000-?00-?00"
YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d{1,2}|[a-z]+)[-/. ](\d{1,2})")
YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d{2})")
DAY_NAME = re.compile(r"(\d{1,2})[-/. ]*([a-z]+)[-/., ]*(\d{4}|\d{2})")
NAME_DAY = re.compile(r"([a-z]+)[-/. ]+(\d{1,2})[-/, ]+(\d{4}|\d{2})")


def without_time(texts: pd.Series) -> pd.Series:
    return texts.str.replace(TIME, "", regex=True).str.lower()


def shown_order(texts: Iterable[str]) -> str | None:
    """The order of day and month that some of the texts leave no doubt about. If both, the commoner."""
    found = [parts for text in texts if (parts := YEAR_LAST.fullmatch(text))]
    days = sum(int(parts[1]) > 12 >= int(parts[2]) for parts in found)
    months = sum(int(parts[2]) > 12 >= int(parts[1]) for parts in found)
    return "day-first" if days > months else "month-first" if months else None


def parse(text: str, order: str | None, stated: bool) -> str | None:
    """None if it is not a date, or needs an `order` that is not given.

    A two-digit year could be the day, so it is read only when the study has `stated` the order.
    """
    if order in EPOCHS and re.fullmatch(r"-?\d{1,5}([.,]\d+)?", text):
        day = EPOCHS[order] + timedelta(float(text.replace(",", ".")) // 1)
        return day.isoformat() if day.year in YEARS else None
    ordered = order in ("day-first", "month-first")
    if digits := re.fullmatch(r"(\d{8})(\.0+)?", text):
        text = digits[1]
        if (found := _date(text[:4], text[4:6], text[6:])) or not (ordered and stated):
            return found
        text = f"{text[:2]}/{text[2:4]}/{text[4:]}"
    if parts := YEAR_FIRST.fullmatch(text):
        return _date(*parts.groups())
    if parts := DAY_NAME.fullmatch(text):
        day_of_month, month, year = parts.groups()
    elif parts := NAME_DAY.fullmatch(text):
        month, day_of_month, year = parts.groups()
    elif (parts := YEAR_LAST.fullmatch(text)) and (ordered or int(parts[1]) == int(parts[2])):
        day_of_month, month, year = parts.group(*((1, 2, 3) if order == "day-first" else (2, 1, 3)))
    else:
        return None
    if len(year) == 2 and ordered and stated:
        year = ("19" if int(year) >= 69 else "20") + year
    return _date(year, month, day_of_month)


def _date(year: str, month: str, day: str) -> str | None:
    try:
        found = date(int(year), MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None
    return found.isoformat() if found.year in YEARS else None


def remedy(unread: Iterable[str], order: str | None, key: str) -> str:
    """What to do about the texts that `parse` could not read."""
    texts = list(unread)
    either = f'Set dates = "day-first" or "month-first" in [{key}].'
    if any(parse(text, "excel", True) for text in texts) and order not in EPOCHS:
        return f'If they count days, set dates = "excel", or "sas" for SAS and Stata, in [{key}].'
    if order is None and any(parse(text, "day-first", False) for text in texts):
        return f"Day and month could be in either order. {either}"
    if order is not None and any(YEAR_LAST.fullmatch(text) and text[-4:].isdigit() for text in texts):
        return f"They are not dates when read {order}. Correct them, or check dates in [{key}]."
    if any(parse(text, each, True) for text in texts for each in ("day-first", "month-first")):
        return f"It is not certain which part is the year. {either}"
    return "Write them like 2015-05-30, 20150530 or 30-May-2015, or leave them blank."
