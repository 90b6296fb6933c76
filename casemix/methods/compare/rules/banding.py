"""From providers' totals, as published, and a rule to the tables of ratios, limits and bands."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing, suggest
from casemix.methods.compare.rules import set_standard
from casemix.methods.compare.rules.standard import AS_EXPECTED, HIGHER, LOWER, Standard
from casemix.methods.core import Note, Output
from casemix.methods.core.values import as_text, folded

UNDER = re.compile(r"(?:(<=|=<|≤|up to)|<|less than|fewer than|under) ?(\d+)")
BETWEEN = re.compile(r"(\d+) ?(?:-|–|to) ?(\d+)")
GROUPED = re.compile(r"[1-9]\d{0,2}(?:,\d{3})+(\.\d+)?")
MARKS = re.compile(
    r"[*†‡#~^:.\-–—]+|\[?[cdsux]\]?|np|n\.p\.|ds|supp\w*\.?|"
    r"|\D*\b(suppressed|redacted|masked|withheld|confidential|insufficient|too (few|small|low))\b\D*"
    r"|\W*((data |results? )?not (available|applicable|reported|reportable|published|shown|calculated)"
    r"|(low|small) (numbers?|counts?|volume))\W*"
)
TOTAL = re.compile(
    r"((grand|national|overall|state|england|all) )?(sub-?)?totals?:?"
    r"|all|overall|national|nationwide|statewide"
    r"|(.*\W)?all (providers|hospitals|trusts|cent(re|er)s|facilities|units|sites|programs|programmes)"
)
COUNTRY = re.compile(r"england|scotland|wales|northern ireland|united (kingdom|states)|uk|usa?|nation|state")
# Published counts are often rounded, so a total may miss the sum of its parts by this share.
ROUNDING = 0.01
FEWEST_PARTS = 3
SUPPRESSED = 10
NEARLY_ALL = 0.9


def is_suppressed(cell: str) -> bool:
    return any(pattern.fullmatch(folded(cell)) for pattern in (UNDER, BETWEEN, MARKS))


def cell_ranges(cells: pd.Series, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value that each cell can stand for. The index names rows in errors."""
    low = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    high, unread = low.copy(), []
    for k in np.flatnonzero(np.isnan(low)):
        cell = cells.iloc[k]
        text = "" if pd.isna(cell) else folded(str(cell))
        found = UNDER.fullmatch(text)
        if found:
            low[k], high[k] = 0, int(found[2]) - (not found[1])
        elif (found := BETWEEN.fullmatch(text)) and int(found[1]) <= int(found[2]):
            low[k], high[k] = int(found[1]), int(found[2])
        elif (found := GROUPED.fullmatch(text)) and (whole or found[1]):
            # One suppressed cell keeps a whole column as text. In a count, a comma can only mark thousands.
            low[k] = high[k] = float(text.replace(",", ""))
        elif MARKS.fullmatch(text):
            low[k], high[k] = 0, np.inf
        else:
            unread.append(k)
    remedy = "Correct them. Write a suppressed count as <5, 1-4 or *, or leave it blank."
    require(cells, unread, "must hold numbers", remedy)
    require(cells, np.flatnonzero((high < 0) | np.isinf(low)), "must be finite and not negative", remedy)
    return low, high


def require(cells: pd.Series, failing: list[Any] | np.ndarray, rule: str, remedy: str) -> None:
    if len(failing):
        found = listing([f"{cells.iloc[k]} (row {cells.index[k]})" for k in failing], 3)
        raise InputError(
            f"Column {cells.name!r} {rule}, and {count(len(failing), 'value')} did not: {found}. {remedy}"
        )


def total_rows(providers: pd.Series, low: np.ndarray, high: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The rows that sum up the others, known by their names or by their figures."""
    names, size = providers.fillna("").map(folded), np.nan_to_num(expected)
    found = np.array([bool(TOTAL.fullmatch(name)) for name in names], bool)
    if found.all():
        return found
    largest = int(np.where(found, -1, np.maximum(size, low)).argmax())
    parts = ~found & (np.arange(len(found)) != largest)
    if COUNTRY.fullmatch(names.iloc[largest]):
        # The file may hold only some of the country's providers, or its regions as well.
        found[largest] = parts.any() and (
            low[largest] >= (1 - ROUNDING) * low[parts].sum()
            or _near(2 * low[largest], low[parts].sum(), high[parts].sum())
        )
    elif parts.sum() >= FEWEST_PARTS:
        # Counts are suppressed for being small. Any value for them would make a total of a large provider.
        counts = _near(
            low[largest], low[parts].sum(), np.where(np.isinf(high), SUPPRESSED, high)[parts].sum()
        )
        sizes = _near(size[largest], size[parts].sum(), size[parts].sum())
        found[largest] = counts and (sizes or np.isnan(expected[~found]).any())
    return found


def subtotal_rows(low: np.ndarray, high: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The rows, such as regions, that each add up a run of other rows, and between them nearly all."""
    size, none = np.nan_to_num(expected), np.zeros(len(low), bool)
    sizes, least, most = (
        np.append(0, np.cumsum(each)) for each in (size, low, np.where(np.isinf(high), SUPPRESSED, high))
    )
    found, summed, starts = none.copy(), none.copy(), np.arange(len(low))
    # Expected counts are published to a few decimals, and each row adds its error of rounding.
    decimals = next((k for k in range(6) if np.allclose(size, size.round(k), rtol=0, atol=1e-9)), 6)
    for k in np.argsort(-size, kind="stable")[: len(size) // 2]:
        ends = np.searchsorted((sizes[:-1] + sizes[1:]) / 2, sizes[:-1] + size[k])
        fits = (
            np.abs(sizes[ends] - sizes[:-1] - size[k]) <= np.sqrt(np.abs(ends - starts) + 1) * 10.0**-decimals
        )
        fits &= (least[ends] - least[:-1] <= low[k]) & (low[k] <= most[ends] - most[:-1])
        for start in starts[fits & (ends - starts > 1)]:
            run = slice(start, ends[start])
            if not (summed[k] or start <= k < ends[start] or (found | summed)[run].any()):
                found[k] = summed[run] = True
                break
    # In a long table some rows match a run by chance, but those do not account for the whole of it.
    whole = found.sum() > 1 and size[summed].sum() >= NEARLY_ALL * size[~found].sum()
    return found if whole and summed.sum() >= FEWEST_PARTS * found.sum() else none


def _near(value: float, least: float, most: float) -> bool:
    return bool(value > 0 and (1 - ROUNDING) * least <= value <= (1 + ROUNDING) * most)


BANDS = np.array([LOWER, AS_EXPECTED, HIGHER], object)
TOTAL_ROW, NO_PROVIDER = "a total of other rows", "no provider"
NO_EXPECTED = "Its expected count is missing or suppressed."
NONE_EXPECTED = "No event was expected, so there is no ratio."
TOO_FEW = "Fewer events were expected than min_expected."
NO_COUNT = "Its observed count is missing or suppressed."
SETTLED = "Its count is suppressed, but every count that it could be gives this band."
UNSETTLED = "Its count is suppressed, and the band depends on what it is."
POINTS = 60
# Overall, observed over expected beyond this factor suggests a wrong column or another population.
FAR_OFF = 1.25


def band_providers(
    rule: str,
    providers: pd.Series,
    observed: pd.Series,
    expected: pd.Series,
    groups: pd.DataFrame | None = None,
    total: Collection[str] | None = None,
    min_expected: float = 0,
) -> Output:
    """The series share an index, which the tables keep. Each combination of `groups` is judged apart.

    `total` names the rows that are totals. With None they are recognised. A provider with fewer expected
    events than `min_expected` has no band.
    """
    low, high = cell_ranges(observed, whole=True)
    remedy = "Check that observed and expected are not swapped, and that it is a count and not a rate."
    require(observed, np.flatnonzero(np.abs(low - low.round()) > 1e-6), "must hold whole numbers", remedy)
    least, most = cell_ranges(expected, whole=False)
    rows = pd.DataFrame({"provider": as_text(providers).array, "low": low.round(), "high": high.round()})
    rows = rows.assign(expected=np.where(least == most, least, np.nan), group=_group_names(groups))
    unknown = [name for name in total or () if name not in set(rows["provider"].dropna())]
    if unknown:
        raise InputError(
            f"total: no row is named {unknown[0]!r}.{suggest(unknown[0], rows['provider'].dropna())}"
        )
    parts = [
        _one_group(rule, str(name), own, total, min_expected)
        for name, own in rows.groupby("group", sort=False)
    ]
    tables = {name: pd.concat([part.tables[name] for part in parts]) for name in parts[0].tables}
    if not (tables["ratios"]["band"] != "").any():
        if (tables["ratios"]["reason"] == TOO_FEW).any():
            raise InputError(f"No provider has {min_expected:g} expected events. Lower min_expected.")
        raise InputError(
            f"No provider has both a count in {observed.name!r} and a positive number in {expected.name!r}."
        )
    for name in ("ratios", "excluded_totals"):
        table = tables[name].sort_index()
        tables[name] = table.set_axis(providers.index[table.index])
    if groups is None:
        tables = {name: table.drop(columns="group") for name, table in tables.items()}
    return Output({}, tables, _merged(parts, groups is not None))


def _group_names(groups: pd.DataFrame | None) -> np.ndarray | str:
    if groups is None:
        return ""
    texts = [as_text(groups[name]).fillna("(missing)") for name in groups]
    return np.array([", ".join(each) for each in zip(*texts, strict=True)], object)


def _merged(parts: list[Output], grouped: bool) -> list[Note]:
    """Each note once, with the groups that it is about."""
    where: dict[Note, list[str]] = {}
    for part in parts:
        for note in part.notes:
            where.setdefault(note, []).append(part.keys["group"])
    return [
        replace(note, text=f"{listing(names, 3)}: {note.text}")
        if grouped and len(names) < len(parts)
        else note
        for note, names in where.items()
    ]


def _all_totals(providers: pd.Series, *figures: np.ndarray) -> np.ndarray:
    """Regions are looked for without the grand total, which may itself show only once they are gone."""
    found = total_rows(providers, *figures)
    if not found.all():
        found[~found] = subtotal_rows(*(each[~found] for each in figures))
        rest = ~found
        if found.any() and not total_rows(providers, *figures).any():
            found[rest] = total_rows(providers[rest], *(each[rest] for each in figures))
    return found


def _counted_twice(rows: pd.DataFrame, left: pd.DataFrame) -> Iterator[Note]:
    totals = left["expected"][left["reason"] == TOTAL_ROW]
    if (
        totals.max() > 0
        and _near(rows["expected"].sum(), 2 * totals.max(), 2 * totals.max())
        and len(totals) == 1
    ):
        text = "The providers add up to twice the total, so some rows are probably regions."
        yield Note(f"{text} List every row that totals others in total.", warning=True)


def _one_group(
    rule: str, group: str, rows: pd.DataFrame, total: Collection[str] | None, min_expected: float
) -> Output:
    figures = [rows[name].to_numpy() for name in ("low", "high", "expected")]
    summing = _all_totals(rows["provider"], *figures) if total is None else rows["provider"].isin(total)
    reasons = np.select([summing, rows["provider"].isna()], [TOTAL_ROW, NO_PROVIDER], "")
    rows = rows.assign(observed=rows["low"].where(rows["low"] == rows["high"]), reason=reasons)
    left, rows = rows[reasons != ""], rows[reasons == ""]
    known = rows[rows["observed"].notna() & (rows["expected"] > 0)]
    standard = set_standard(rule, known["observed"].to_numpy(), known["expected"].to_numpy())
    ratios = _judged(standard, rows, min_expected)
    notes = [*_left_out(left), *_repeated(rule, standard, rows["provider"]), *_gaps(standard, ratios)]
    notes += _counted_twice(rows, left)
    sums = {name: float(known[name].sum()) for name in ("observed", "expected")}
    summary = {"group": group, "rule": rule, "providers": len(known), **sums, **standard.parameters}
    ends = known["expected"].agg(["min", "max"]).to_numpy() * [0.9, 1.05]
    grid = np.geomspace(ends[0], ends[1], POINTS) if len(known) else np.zeros(0)
    curves = dict(zip(("lower", "upper"), standard.funnel(grid), strict=True))
    tables = {
        "ratios": ratios,
        "ratio_summary": pd.DataFrame([summary]),
        "ratio_limits": pd.DataFrame({"expected": grid, **curves}).assign(group=group),
        "excluded_totals": left[["group", "provider", "observed", "expected", "reason"]],
    }
    return Output(
        {"group": group}, tables, [*notes, *_far_off(**sums), *(standard.notes if len(known) else ())]
    )


def _judged(standard: Standard, rows: pd.DataFrame, min_expected: float) -> pd.DataFrame:
    """A suppressed count with a known range is judged at both its ends."""
    usable = rows[(rows["expected"] > 0) & np.isfinite(rows["high"])]
    low, high, expected = (usable[name].to_numpy() for name in ("low", "high", "expected"))
    first, last = (pd.DataFrame(standard.columns(end, expected), usable.index) for end in (low, high))
    found = first.where((first == last).to_numpy()).assign(lower=first["lower"], upper=last["upper"])
    sides = [standard.side(end, expected) for end in (low, high)]
    found.insert(3, "band", np.where(sides[0] == sides[1], BANDS[sides[0] + 1], ""))
    table = rows[["group", "provider", "observed", "expected"]].join(found)
    few, hidden = rows["expected"] < min_expected, table["observed"].isna()
    band = table["band"].fillna("").mask(few, "")
    if "tier" in table:
        table["tier"] = table["tier"].mask(few)
    tests = [
        rows["expected"].isna(),
        rows["expected"] == 0,
        few,
        np.isinf(rows["high"]),
        hidden & (band != ""),
        hidden,
    ]
    reason = np.select(tests, [NO_EXPECTED, NONE_EXPECTED, TOO_FEW, NO_COUNT, SETTLED, UNSETTLED], "")
    table = table.assign(band=band, reason=reason)
    return table.astype({"tier": "Int64"}) if "tier" in table else table


def _left_out(rows: pd.DataFrame) -> Iterator[Note]:
    totals = rows["provider"][rows["reason"] == TOTAL_ROW]
    if len(totals):
        named = listing(list(totals.fillna("(no name)").unique()))
        yield Note(f"Left out as a total of other rows: {named}. If that is wrong, list the totals in total.")
    nameless = int((rows["reason"] == NO_PROVIDER).sum())
    if nameless:
        yield Note(f"Left out for naming no provider: {count(nameless, 'row')}.", warning=True)


def _repeated(rule: str, standard: Standard, providers: pd.Series) -> Iterator[Note]:
    twice = list(providers[providers.duplicated()].unique())
    if twice:
        text = (
            f"More than one row is about provider {listing(twice, 3)}. If the rows are of several periods or "
            "procedures, name the columns that tell them apart in by."
        )
        if standard.pooled:
            raise InputError(f"{text} The {rule} rule learns from all the rows, so it cannot mix them.")
        yield Note(f"{text} Each row was judged alone.", warning=True)


def _gaps(standard: Standard, ratios: pd.DataFrame) -> Iterator[Note]:
    for reason in (NO_EXPECTED, NONE_EXPECTED, TOO_FEW, NO_COUNT, UNSETTLED, SETTLED):
        names = list(ratios["provider"][ratios["reason"] == reason])
        if names:
            lacking = "ratio" if reason == SETTLED else "band"
            text = f"No {lacking} for {count(len(names), 'provider')} ({listing(names, 3)}). {reason}"
            yield Note(text, warning=reason not in (SETTLED, TOO_FEW))
    if standard.pooled and ratios["observed"].isna().any():
        yield Note("Providers whose counts are not known had no part in estimating the scatter.")


def _far_off(observed: float, expected: float) -> Iterator[Note]:
    if abs(observed - expected) > 4 * np.sqrt(expected) and not 1 / FAR_OFF < observed / expected < FAR_OFF:
        text = (
            f"Together the providers had {observed / expected:.3g} times the expected events. Check that the "
            "expected values are counts and not rates, and that their model suits these patients."
        )
        yield Note(text, warning=True)
