"""How two runs differ, in their manifests and their results, and whether a rerun equals its original."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.core.values import natural
from casemix.reports.console import band_and_signal_changes
from casemix.reports.results import Measure, Results
from casemix.store.database import Database, quoted
from casemix.store.formats import release_of
from casemix.store.runs import RunFolder
from casemix.study import Study
from casemix.tasks.audit.corrections import NAMED, Corrections, by_members
from casemix.tasks.audit.description import rows_read
from casemix.tasks.history import differing, population

Manifest = dict[str, Any]


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flat(inner, f"{key}.{name}" if key else name)
    elif value is not None:
        yield key, value


def changed_keys(old: Any, new: Any) -> dict[str, tuple[Any, Any]]:
    """By dotted key. None stands for a key that is absent."""
    before, after = dict(_flat(old)), dict(_flat(new))
    return {
        key: (before.get(key), after.get(key)) for key in before | after if before.get(key) != after.get(key)
    }


def setting_changes(old: Manifest, new: Manifest) -> list[str]:
    def shown(value: Any) -> str:
        return "not set" if value is None else json.dumps(value, ensure_ascii=False)

    found = changed_keys(*({"period": each["period"], **each["study"]} for each in (old, new)))
    return [f"{key}: {shown(before)} -> {shown(after)}" for key, (before, after) in found.items()]


def software_changes(old: Manifest, new: Manifest) -> list[str]:
    found = changed_keys(
        *({"casemix": release_of(each), **each["platform"], **each["dependencies"]} for each in (old, new))
    )
    lines = [
        f"{name}: {before or 'absent'} -> {after or 'absent'}" for name, (before, after) in found.items()
    ]
    if old["code"] != new["code"] and "casemix" not in found:
        lines.insert(0, f"casemix: both {release_of(new)}, but its code differs")
    return lines


def input_changes(old: Manifest, new: Manifest) -> list[str]:
    lines = []
    for role in dict.fromkeys(each["role"] for each in old["inputs"] + new["inputs"]):
        before, after = ([each for each in side["inputs"] if each["role"] == role] for side in (old, new))
        if [each["sha256"] for each in before] != [each["sha256"] for each in after]:
            lines.append(f"{role}:")
            for word, side, other in (("was", before, after), ("now", after, before)):
                same = {each["sha256"] for each in other}
                lines += [
                    f"  {word} {each['path']}, {rows_read(each)}, SHA-256 {each['sha256'][:12]}"
                    for each in side
                    if each["sha256"] not in same
                ]
    return lines


LARGEST = 5
# In standard deviations. Below this, two targets' means differ only by rounding.
SAME = 1e-9


@dataclass(frozen=True)
class Pair(Corrections):
    studies: list[Study]

    def tables(self, name: str, **equal: object) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.old.table(name, **equal), self.new.table(name, **equal)

    @property
    def views(self) -> list[tuple[Measure, str]]:
        return [
            (each, target)
            for each in self.measures
            for target in self.new.targets
            if target in self.old.targets
        ]


@contextmanager
def opened(earlier: RunFolder, later: RunFolder) -> Iterator[Pair]:
    with earlier.open() as before, later.open() as after:
        studies = [Study.checked(run.manifest["study"]) for run in (earlier, later)]
        by_id = all(study.patients.id and not study.stays for study in studies)
        yield Pair(Results.of_run(earlier, before), Results.of_run(later, after), by_id, studies)


def provider_page(earlier: RunFolder, later: RunFolder, provider: str) -> str:
    old, new = earlier.manifest, later.manifest
    settings = [line for line in setting_changes(old, new) if not line.partition(":")[0].endswith(".path")]
    with opened(earlier, later) as pair:
        return pair.page(provider, earlier.id, bool(settings or software_changes(old, new)))


def changes(earlier: RunFolder, later: RunFolder) -> list[str]:
    old, new = earlier.manifest, later.manifest
    with opened(earlier, later) as pair:
        warnings = [f"Warning: {text}" for text in _incomparable(pair)]
        parts = {
            "Inputs": input_changes(old, new),
            "Settings": setting_changes(old, new),
            "Software": software_changes(old, new),
            "Rows": list(pair.row_lines()),
            "Cohort": list(_cohort(pair)),
            "Estimates": list(_estimates(pair)),
            "Verdicts": list(_verdicts(pair)),
            "Providers": list(pair.provider_lines()),
            **band_and_signal_changes(pair.old, pair.new),
        }
    lines = [f"From run {earlier.id} to run {later.id}", *warnings]
    for title, found in parts.items():
        lines += [f"{title}:", *(f"  {line}" for line in found)] if found else [f"{title}: no change."]
    return lines


def _incomparable(pair: Pair) -> Iterator[str]:
    if not pair.measures and not (pair.old.brief.totals and pair.new.brief.totals):
        yield "The runs have no outcome in common, so no results are compared."
    keys = differing(*map(population, pair.studies))
    if keys:
        yield f"The runs define a provider's patients differently, in {listing(keys)}."
    for measure in pair.measures:
        old, new = (
            each.brief.outcomes[measure.name].model_dump(exclude={"label", "better"})
            for each in (pair.old, pair.new)
        )
        if changed_keys(old, new):
            yield f"Outcome {measure.name} is defined differently in the two runs."
    for measure, target in pair.views:
        difference = _target_difference(pair, measure.name, target)
        if difference:
            yield (
                f"The targets differ for {measure.name}, target {target}: {difference}. "
                "A provider's estimate can change for that reason alone."
            )


def _target_difference(pair: Pair, outcome: str, target: str) -> str:
    old, new = (
        each.set_index("column")["mean"] for each in pair.tables("targets", outcome=outcome, target=target)
    )
    unshared = list(old.index.symmetric_difference(new.index))
    if unshared:
        return f"only one run has {listing(unshared)}"
    shifts = (new - old).abs() / pair.new.table("columns", outcome=outcome).set_index("column")["sd"]
    if not (shifts > SAME).any():
        return ""
    most = shifts.idxmax()
    return (
        f"{most} moves most, from {old[most]:.4g} to {new[most]:.4g} ({shifts[most]:.2g} standard deviations)"
    )


def _cohort(pair: Pair) -> Iterator[str]:
    for measure in pair.measures:
        old, new = (_counts(each) for each in pair.tables("cohort_flow", outcome=measure.name))
        for name in old | new:
            if old.get(name, 0) != new.get(name, 0):
                yield f"{measure.name}, {name}: {old.get(name, 0):,} -> {new.get(name, 0):,}"
        if pair.old.targets and pair.new.targets:
            before, after = (
                set(by_members(each, measure.name, each.table("estimates", outcome=measure.name))["provider"])
                for each in (pair.old, pair.new)
            )
            for word, names in (("came", after - before), ("went", before - after)):
                if names:
                    named = listing(sorted(names, key=natural), NAMED)
                    yield f"{measure.name}, {count(len(names), 'provider')} {word}: {named}"


def _counts(flow: pd.DataFrame) -> dict[str, int]:
    excluded = {f"excluded ({row['step']})": row["excluded"] for row in flow.to_dict("records")}
    ends = {"patients analysed": flow["patients"].iloc[-1], "providers": flow["providers"].iloc[-1]}
    return {"patients read": flow["patients"].iloc[0], **excluded, **ends}


def _estimates(pair: Pair) -> Iterator[str]:
    for measure, target in pair.views:
        both = pair.standings(measure.name, target).reset_index()
        if both.empty:
            continue
        both = both.dropna(subset=["status_old", "status_new"])
        old, new = both["best_old"], both["best_new"]
        noun = "best estimate" if pair.new.has_best_estimates else "estimate"
        gaps = (new - old).abs()
        moved = both.assign(gap=gaps)[gaps > 0].sort_values("gap", ascending=False, kind="stable")
        where = f"{measure.name}, target {target}"
        if len(moved):
            yield (
                f"{where}: {len(moved):,} of {count(int(gaps.count()), noun)} moved; "
                f"the median change is {measure.show_gap(gaps.median())}. The largest:"
            )
            for row in moved.head(LARGEST).to_dict("records"):
                change = " -> ".join(_interval(measure, row, side) for side in ("old", "new"))
                yield f"  {row['provider']}: {change}"
        else:
            ends = [
                both[[f"best_lower_{side}", f"best_upper_{side}"]].to_numpy(float) for side in ("old", "new")
            ]
            if not np.array_equal(ends[0], ends[1], equal_nan=True):
                yield f"{where}: the intervals changed, but no estimate moved"
        for word, rows in (("gained", old.isna() & new.notna()), ("lost", old.notna() & new.isna())):
            if rows.any():
                named = listing(list(both["provider"][rows]), NAMED)
                yield f"{where}: {count(int(rows.sum()), 'provider')} {word} an estimate: {named}"


def _interval(measure: Measure, row: dict, side: str) -> str:
    estimate, lower, upper = (
        measure.show(row[f"{name}_{side}"]) for name in ("best", "best_lower", "best_upper")
    )
    return f"{estimate} ({lower} to {upper})"


def _verdicts(pair: Pair) -> Iterator[str]:
    for measure, target in pair.views:
        both = pair.standings(measure.name, target)
        for (old, new), rows in both.groupby(["verdict_old", "verdict_new"]) if len(both) else ():
            if old != new:
                change = f"{old} -> {new}".lower()
                yield f"{measure.name}, target {target}, {change}: {listing(list(rows.index), NAMED)}"


# What may say where a difference is. A patient's identifier may not.
PLACES = ("outcome", "target", "method", "provider", "column", "subgroup", "component", "period", "replicate")
SHOWN = 3


def compare(original: RunFolder, again: RunFolder) -> tuple[bool, list[str]]:
    """Whether every table is identical, and what to tell the user."""
    old, new = original.manifest["tables"], again.manifest["tables"]
    differing = [table for table in old | new if old.get(table) != new.get(table)]
    software = [f"  {line}" for line in software_changes(original.manifest, again.manifest)]
    lines = [f"Run {again.id} repeats run {original.id}."]
    if not differing:
        lines.append(
            f"All {count(len(new), 'table')} are identical" + (", on other software:" if software else ".")
        )
        return True, lines + software
    lines.append(f"Tables that differ: {len(differing)} of {len(old | new)}.")
    with original.open() as before, again.open() as after:
        for table in differing:
            if table in old and table in new:
                lines += [f"  {table}", *(f"    {line}" for line in _differences(before, after, table))]
            else:
                lines.append(f"  {table}: only in the {'original' if table in old else 'rerun'}")
    if original.manifest["format"] < again.manifest["format"]:
        lines.append(
            "The original is from an earlier release, so some tables are new and some results have been "
            "corrected. The manual's page on upgrading lists them."
        )
    if software:
        return False, [*lines, "Software that differs:", *software]
    return False, [*lines, "The software and the platform are the same, so this is a fault in casemix."]


def _differences(before: Database, after: Database, table: str) -> list[str]:
    old, new = before.types(table), after.types(table)
    lines = []
    unlike = [name for name in old | new if old.get(name) != new.get(name)]
    if unlike:
        lines.append(f"columns added, removed or of another type: {listing(unlike)}")
    sizes = (before.count(table), after.count(table))
    if sizes[0] != sizes[1]:
        return [*lines, f"rows: {sizes[0]:,} -> {sizes[1]:,}"]
    found = [_column(before, after, table, name) for name in old if name not in unlike]
    ranked = [line for _, line in sorted(filter(None, found), key=lambda each: -each[0])]
    more = [f"and {count(len(ranked) - SHOWN, 'more column')}"] if len(ranked) > SHOWN else []
    return [*lines, *ranked[:SHOWN], *more] or ["the same values, with the columns in another order"]


def _column(before: Database, after: Database, table: str, name: str) -> tuple[float, str] | None:
    """How large the difference is, and a sentence. A column at a time, as a table can be very large."""
    old, new = (
        each.connection.sql(f"SELECT {quoted(name)} FROM {quoted(table)}").df().iloc[:, 0]
        for each in (before, after)
    )
    unequal = ~((old == new).fillna(False) | (old.isna() & new.isna())).to_numpy(bool)
    if not unequal.any():
        return None
    text = f"{name}: {count(int(unequal.sum()), 'row')}"
    if old.dtype.kind not in "fiu":
        return np.inf, f"{text}, first at {_place(after, table, int(unequal.argmax()))}"
    a, b = (each.to_numpy(float, na_value=np.nan) for each in (old, new))
    gaps = np.zeros(len(a))
    gaps[unequal] = np.nan_to_num(np.abs(b[unequal] - a[unequal]), nan=np.inf, posinf=np.inf)
    row = int(gaps.argmax())
    size = f"by up to {gaps[row]:.3g}" if np.isfinite(gaps[row]) else "some missing in one run only"
    return gaps[row], f"{text}, {size}: {a[row]:.9g} -> {b[row]:.9g} at {_place(after, table, row)}"


def _place(database: Database, table: str, row: int) -> str:
    values = database.connection.sql(f"FROM {quoted(table)} LIMIT 1 OFFSET {row}").df().iloc[0]
    named = [f"{name} {values[name]}" for name in PLACES if name in values and not pd.isna(values[name])]
    return ", ".join(named) or f"row {row + 1:,}"
