"""What changed from one run to another."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.errors import count, listing
from casemix.methods.clustering.clusters import cluster_name
from casemix.methods.core.values import natural
from casemix.reports.band_changes import band_and_signal_changes
from casemix.reports.results import Measure, Results
from casemix.store.runs import Run
from casemix.tasks.audit.manifests import changed_keys, input_changes, setting_changes, software_changes
from casemix.tasks.history.comparable_runs import differing, population

LARGEST = 5
NAMED = 20
# In standard deviations. Below this, two targets' means differ only by rounding.
SAME = 1e-9


@dataclass(frozen=True)
class Pair:
    old: Results
    new: Results

    def has(self, table: str) -> bool:
        return self.old.has(table) and self.new.has(table)

    def tables(self, name: str, **equal: object) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.old.table(name, **equal), self.new.table(name, **equal)

    def by_provider(self, name: str, outcome: str, target: str) -> pd.DataFrame:
        """The providers in both runs, each by its run's main method."""
        old, new = (
            _by_members(each, outcome, each.main(name, outcome, target)) for each in (self.old, self.new)
        )
        return old.merge(new, on="provider", suffixes=("_old", "_new"))

    @property
    def measures(self) -> list[Measure]:
        earlier = {measure.name for measure in self.old.measures}
        return [measure for measure in self.new.measures if measure.name in earlier]

    @property
    def views(self) -> list[tuple[Measure, str]]:
        return [
            (each, target)
            for each in self.measures
            for target in self.new.targets
            if target in self.old.targets
        ]


def _by_members(results: Results, outcome: str, table: pd.DataFrame) -> pd.DataFrame:
    """With each cluster named by its members. Runs that number clusters in order reuse the names."""
    if not results.has("clusters"):
        return table
    names = results.table("clusters", outcome=outcome).groupby("provider")["member"].agg(cluster_name)
    return table.assign(provider=[names.get(provider, provider) for provider in table["provider"]])


def changes(earlier: Run, later: Run) -> list[str]:
    old, new = earlier.manifest, later.manifest
    with earlier.open() as before, later.open() as after:
        pair = Pair(Results.of_run(earlier, before), Results.of_run(later, after))
        warnings = [f"Warning: {text}" for text in _incomparable(pair)]
        parts = {
            "Inputs": input_changes(old, new),
            "Settings": setting_changes(old, new),
            "Software": software_changes(old, new),
            "Cohort": list(_cohort(pair)),
            "Estimates": list(_estimates(pair)),
            "Flags": list(_flags(pair)),
            **band_and_signal_changes(pair.old, pair.new),
        }
    lines = [f"From run {earlier.id} to run {later.id}", *warnings]
    for title, found in parts.items():
        lines += [f"{title}:", *(f"  {line}" for line in found)] if found else [f"{title}: no change."]
    return lines


def _incomparable(pair: Pair) -> Iterator[str]:
    if not pair.measures and not (pair.old.study.totals and pair.new.study.totals):
        yield "The runs have no outcome in common, so no results are compared."
    if keys := differing(population(pair.old.study), population(pair.new.study)):
        yield f"The runs define a provider's patients differently, in {listing(keys)}."
    for measure in pair.measures:
        old, new = (
            each.study.outcomes[measure.name].model_dump(exclude={"label", "better"})
            for each in (pair.old, pair.new)
        )
        if changed_keys(old, new):
            yield f"Outcome {measure.name} is defined differently in the two runs."
    for measure, target in pair.views:
        if difference := _target_difference(pair, measure.name, target):
            yield (
                f"The targets differ for {measure.name}, target {target}: {difference}. "
                "A provider's estimate can change for that reason alone."
            )


def _target_difference(pair: Pair, outcome: str, target: str) -> str:
    old, new = (
        each.set_index("column")["mean"] for each in pair.tables("targets", outcome=outcome, target=target)
    )
    if unshared := list(old.index.symmetric_difference(new.index)):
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
        if pair.has("estimates"):
            before, after = (
                set(
                    _by_members(each, measure.name, each.table("estimates", outcome=measure.name))["provider"]
                )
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
        both = pair.by_provider("estimates", measure.name, target)
        old, new = both["estimate_old"], both["estimate_new"]
        gaps = (new - old).abs()
        moved = both.assign(gap=gaps)[gaps > 0].sort_values("gap", ascending=False, kind="stable")
        where = f"{measure.name}, target {target}"
        if len(moved):
            yield (
                f"{where}: {len(moved):,} of {count(int(gaps.count()), 'estimate')} moved; "
                f"the median change is {measure.show_gap(gaps.median())}. The largest:"
            )
            for row in moved.head(LARGEST).to_dict("records"):
                change = " -> ".join(_interval(measure, row, side) for side in ("old", "new"))
                yield f"  {row['provider']}: {change}"
        else:
            ends = [both[[f"lower_{side}", f"upper_{side}"]].to_numpy(float) for side in ("old", "new")]
            if not np.array_equal(ends[0], ends[1], equal_nan=True):
                yield f"{where}: the intervals changed, but no estimate moved"
        for word, rows in (("gained", old.isna() & new.notna()), ("lost", old.notna() & new.isna())):
            if rows.any():
                named = listing(list(both["provider"][rows]), NAMED)
                yield f"{where}: {count(int(rows.sum()), 'provider')} {word} an estimate: {named}"


def _interval(measure: Measure, row: dict, side: str) -> str:
    estimate, lower, upper = (measure.show(row[f"{name}_{side}"]) for name in ("estimate", "lower", "upper"))
    return f"{estimate} ({lower} to {upper})"


def _flags(pair: Pair) -> Iterator[str]:
    if not pair.has("ranks"):
        return
    for measure, target in pair.views:
        both = pair.by_provider("ranks", measure.name, target)
        flags = both[["flag_old", "flag_new"]].fillna("").replace("", "no flag")
        for (old, new), rows in both.groupby([flags["flag_old"], flags["flag_new"]]):
            if old != new:
                named = listing(list(rows["provider"]), NAMED)
                yield f"{measure.name}, target {target}, {old} -> {new}: {named}"
