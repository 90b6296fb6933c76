"""Dates as people and systems write them, to ISO 8601."""

import calendar
import re
from collections.abc import Iterable, Mapping
from datetime import date, timedelta

import pandas as pd

NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:size]: k for k, name in enumerate(NAMES.split(), 1) for size in (3, 4, 9)}
EPOCHS = {"excel": date(1899, 12, 30), "sas": date(1960, 1, 1)}
# De-identified data may move every date by centuries.
YEARS = range(1800, 3000)
# Larger numbers are more likely a year and a month, such as 202103, than a count of days.
MOST_COUNT = 180_000

TIME = r"(?i)[T :][0-9]{1,2}:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)? ?([ap]m)? ?(Z|UTC|[+-][0-9]{2}:?([0-9]{2})?)?$"
ZONED = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[+-]\d\d(:?\d\d)?)"
SHORT_YEAR = r"(?:\d{1,2}[-/. ]*[a-z]+[-/., ]*|(?:\d{1,2}|[a-z]+)[-/. ]+\d{1,2}[-/., ]+)\d\d"
# Databases write "not yet" and "never" as these.
NO_DATE = r"9999[-/.]?12[-/.]?31|(31[-/. ]?(12|dec)|12[-/.]31)[-/. ]?9999|0000-?00-?00|infinity"
YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d{1,2}|[a-z]+)[-/. ](\d{1,2})")
YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d{2})")
DAY_NAME = re.compile(r"(\d{1,2})[-/. ]*([a-z]+)[-/., ]*(\d{4}|\d{2})")
NAME_DAY = re.compile(r"([a-z]+)[-/. ]+(\d{1,2})[-/, ]+(\d{4}|\d{2})")
UNKNOWN = r"(?:99|00|unk?|uk|nk|uu|xx|--|\?\?|\*\*|__)"
MONTH = rf"(?:{UNKNOWN}|(?P<month>\d{{1,2}}|[a-z]+))"
PARTIAL = [
    re.compile(rf"(?P<year>\d{{4}})(?:(?:{UNKNOWN}|(?P<month>\d\d)){UNKNOWN}?)?(?:\.0+)?"),
    re.compile(rf"(?P<year>\d{{4}})[-/. ]{MONTH}(?:[-/. ]{UNKNOWN})?"),
    re.compile(rf"(?:{UNKNOWN}[-/. ]*)?{MONTH}(?:[-/., ]+|(?<!\d))(?P<year>\d{{4}})"),
    re.compile(rf"{MONTH}[-/. ]{UNKNOWN}[-/. ](?P<year>\d{{4}})"),
]


def in_zone(texts: pd.Series, zone: str) -> pd.Series:
    """Moments that state their offset from UTC become the day in this zone. Other texts stay."""
    moments = pd.to_datetime(
        texts[texts.str.fullmatch(ZONED).fillna(False)], format="ISO8601", utc=True, errors="coerce"
    )
    days = moments.dropna().dt.tz_convert(zone).dt.tz_localize(None).to_numpy("datetime64[D]")
    return pd.Series(days.astype(str), moments.dropna().index, texts.dtype).reindex(texts.index).fillna(texts)


def midnights_elsewhere(texts: pd.Series) -> bool:
    """Whether these look like days east of Greenwich, written in UTC: the evening before, on the hour."""
    times = texts[texts.str.contains(r"(?:Z|UTC|\+00(?::?00)?)$").fillna(False)].str[11:19].unique()
    on_the_hour = all(re.fullmatch(r"\d\d:[03]0:00", time) for time in times)
    return 0 < len(times) <= 2 and on_the_hour and max(times) >= "11" and set(times) != {"12:00:00"}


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
    if order in EPOCHS and re.fullmatch(r"-?\d{1,6}([.,]\d+)?", text):
        days = float(text.replace(",", ".")) // 1
        day = EPOCHS[order] + timedelta(days) if abs(days) < MOST_COUNT else None
        return day.isoformat() if day and day.year in YEARS else None
    ordered = order in ("day-first", "month-first")
    digits = re.fullmatch(r"(\d{8})(\.0+)?", text)
    if digits:
        text = digits[1]
        found = _date(text[:4], text[4:6], text[6:])
        if found or not (ordered and stated):
            return found
        text = f"{text[:2]}/{text[2:4]}/{text[4:]}"
    parts = YEAR_FIRST.fullmatch(text)
    if parts:
        return _date(*parts.groups())
    parts = DAY_NAME.fullmatch(text)
    if parts:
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


def partial(text: str) -> str | None:
    """The month ("2021-03") or the year of a text that gives no more than that."""
    for parts in filter(None, (pattern.fullmatch(text) for pattern in PARTIAL)):
        day = _date(parts["year"], parts["month"] or "1", "1")
        if day:
            return day[: 7 if parts["month"] else 4]
    return None


def filled(stated: str, which: str) -> str:
    """The first, middle or last day of a month or a year."""
    if len(stated) == 4:
        return stated + {"first": "-01-01", "middle": "-07-01", "last": "-12-31"}[which]
    last = calendar.monthrange(int(stated[:4]), int(stated[5:]))[1]
    return stated + {"first": "-01", "middle": "-15", "last": f"-{last}"}[which]


def years_among_counts(read: Mapping[str, str | None]) -> dict[str, str]:
    """The counts of days that are really years, with the day that each would be.

    Such a count is a day far from the column's others, and as a year it is nearer to them.
    """
    days = {text: day for text, day in read.items() if day}
    suspects = {text: day for text, day in days.items() if re.fullmatch(r"(19|20|21)\d\d(\.0+)?", text)}
    others = {int(day[:4]) for text, day in days.items() if text not in suspects}

    def gap(year: str) -> int:
        return min(abs(int(year[:4]) - other) for other in others)

    return {text: day for text, day in suspects.items() if not others or gap(day) > gap(text) + 10}


def remedy(unread: Iterable[str], order: str | None, key: str, years: Mapping[str, str]) -> str:
    """What to do about the texts that could not be read, among which may be `years_among_counts`."""
    texts = list(unread)
    fill = f'set partial_dates = "middle", "first" or "last" in [{key}] to fill in the day or month.'
    year = next((text for text in texts if text in years), None)
    if year:
        distance = "a century" if order == "excel" else "half a century"
        return (
            f"As a count of days, {year} is {years[year]}, about {distance} from the rest. "
            f"If it is a year, {fill}"
        )
    if texts and 2 * sum(partial(text) is not None for text in texts) > len(texts):
        return f"They give only a month or a year. Correct them, or {fill}"
    either = f'Set dates = "day-first" or "month-first" in [{key}].'
    if any(parse(text, "excel", True) for text in texts) and order not in EPOCHS:
        return f'If they count days, set dates = "excel", or "sas" for SAS and Stata, in [{key}].'
    if order is None and any(parse(text, "day-first", False) for text in texts):
        return f"Day and month could be in either order. {either}"
    if order is not None and any(YEAR_LAST.fullmatch(text) and text[-4:].isdigit() for text in texts):
        return f"They are not dates when read {order}. Correct them, or check dates in [{key}]."
    if any(parse(text, each, True) for text in texts for each in ("day-first", "month-first")):
        return f"It is not certain which part is the year. {either}"
    return (
        "Write them like 2015-05-30, 20150530 or 30-May-2015, or leave them blank. "
        f"List a code for an unknown date in {key}.missing."
    )
