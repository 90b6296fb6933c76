"""From providers' totals and a rule to the tables of ratios, limits and bands."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.errors import InputError, count, listing, suggest
from casemix.methods.compare.rules import set_standard
from casemix.methods.compare.rules.standard import AS_EXPECTED, HIGHER, LOWER, Standard
from casemix.methods.compare.rules.totals import cell_ranges, require, total_rows
from casemix.methods.core import Note, Output
from casemix.methods.core.values import as_text

BANDS = np.array([LOWER, AS_EXPECTED, HIGHER], object)
TOTAL_ROW, NO_PROVIDER = "a total of other rows", "no provider"
NO_EXPECTED = "Its expected count is missing or suppressed."
NONE_EXPECTED = "No event was expected, so there is no ratio."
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
) -> Output:
    """The series share an index, which the tables keep. Each combination of `groups` is judged apart.

    `total` names the rows that are totals. With None they are recognised.
    """
    low, high = cell_ranges(observed, whole=True)
    remedy = "Check that observed and expected are not swapped, and that it is a count and not a rate."
    require(observed, np.flatnonzero(np.abs(low - low.round()) > 1e-6), "must hold whole numbers", remedy)
    least, most = cell_ranges(expected, whole=False)
    rows = pd.DataFrame({"provider": as_text(providers).array, "low": low.round(), "high": high.round()})
    rows = rows.assign(expected=np.where(least == most, least, np.nan), group=_group_names(groups))
    if unknown := [name for name in total or () if name not in set(rows["provider"].dropna())]:
        raise InputError(
            f"total: no row is named {unknown[0]!r}.{suggest(unknown[0], rows['provider'].dropna())}"
        )
    parts = [_one_group(rule, str(name), own, total) for name, own in rows.groupby("group", sort=False)]
    tables = {name: pd.concat([part.tables[name] for part in parts]) for name in parts[0].tables}
    if not (tables["ratios"]["band"] != "").any():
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


def _one_group(rule: str, group: str, rows: pd.DataFrame, total: Collection[str] | None) -> Output:
    figures = [rows[name].to_numpy() for name in ("low", "high", "expected")]
    summing = total_rows(rows["provider"], *figures) if total is None else rows["provider"].isin(total)
    reasons = np.select([summing, rows["provider"].isna()], [TOTAL_ROW, NO_PROVIDER], "")
    rows = rows.assign(observed=rows["low"].where(rows["low"] == rows["high"]), reason=reasons)
    left, rows = rows[reasons != ""], rows[reasons == ""]
    known = rows[rows["observed"].notna() & (rows["expected"] > 0)]
    standard = set_standard(rule, known["observed"].to_numpy(), known["expected"].to_numpy())
    ratios = _judged(standard, rows)
    notes = [*_left_out(left), *_repeated(rule, standard, rows["provider"]), *_gaps(standard, ratios)]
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
    return Output({"group": group}, tables, [*notes, *_far_off(**sums), *standard.notes * bool(len(known))])


def _judged(standard: Standard, rows: pd.DataFrame) -> pd.DataFrame:
    """A suppressed count with a known range is judged at both its ends."""
    usable = rows[(rows["expected"] > 0) & np.isfinite(rows["high"])]
    low, high, expected = (usable[name].to_numpy() for name in ("low", "high", "expected"))
    first, last = (pd.DataFrame(standard.columns(end, expected), usable.index) for end in (low, high))
    found = first.where((first == last).to_numpy()).assign(lower=first["lower"], upper=last["upper"])
    sides = [standard.side(end, expected) for end in (low, high)]
    found.insert(3, "band", np.where(sides[0] == sides[1], BANDS[sides[0] + 1], ""))
    table = rows[["group", "provider", "observed", "expected"]].join(found)
    band, hidden = table["band"].fillna(""), table["observed"].isna()
    tests = [
        rows["expected"].isna(),
        rows["expected"] == 0,
        np.isinf(rows["high"]),
        hidden & (band != ""),
        hidden,
    ]
    reason = np.select(tests, [NO_EXPECTED, NONE_EXPECTED, NO_COUNT, SETTLED, UNSETTLED], "")
    table = table.assign(band=band, reason=reason)
    return table.astype({"tier": "Int64"}) if "tier" in table else table


def _left_out(rows: pd.DataFrame) -> Iterator[Note]:
    if len(totals := rows["provider"][rows["reason"] == TOTAL_ROW]):
        named = listing(list(totals.fillna("(no name)").unique()))
        yield Note(f"Left out as a total of other rows: {named}. If that is wrong, list the totals in total.")
    if nameless := int((rows["reason"] == NO_PROVIDER).sum()):
        yield Note(f"Left out for naming no provider: {count(nameless, 'row')}.", warning=True)


def _repeated(rule: str, standard: Standard, providers: pd.Series) -> Iterator[Note]:
    if twice := list(providers[providers.duplicated()].unique()):
        text = (
            f"More than one row is about provider {listing(twice, 3)}. If the rows are of several periods or "
            "procedures, name the columns that tell them apart in by."
        )
        if standard.pooled:
            raise InputError(f"{text} The {rule} rule learns from all the rows, so it cannot mix them.")
        yield Note(f"{text} Each row was judged alone.", warning=True)


def _gaps(standard: Standard, ratios: pd.DataFrame) -> Iterator[Note]:
    for reason in (NO_EXPECTED, NONE_EXPECTED, NO_COUNT, UNSETTLED, SETTLED):
        if names := list(ratios["provider"][ratios["reason"] == reason]):
            lacking = "ratio" if reason == SETTLED else "band"
            text = f"No {lacking} for {count(len(names), 'provider')} ({listing(names, 3)}). {reason}"
            yield Note(text, warning=reason != SETTLED)
    if standard.pooled and ratios["observed"].isna().any():
        yield Note("Providers whose counts are not known had no part in estimating the scatter.")


def _far_off(observed: float, expected: float) -> Iterator[Note]:
    if abs(observed - expected) > 4 * np.sqrt(expected) and not 1 / FAR_OFF < observed / expected < FAR_OFF:
        text = (
            f"Together the providers had {observed / expected:.3g} times the expected events. Check that the "
            "expected values are counts and not rates, and that their model suits these patients."
        )
        yield Note(text, warning=True)
