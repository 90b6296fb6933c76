"""The outlier process: what each provider corrected, and what that and everybody else's did to its result."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casemix import __version__
from casemix.common.errors import InputError, count, listing, suggest
from casemix.methods.clustering.clusters import cluster_name
from casemix.methods.core.values import label, natural
from casemix.readers.request import VALUE
from casemix.reports.blocks import ABSENT, formatted
from casemix.reports.naming import provider_names
from casemix.reports.results import Measure, Results
from casemix.reports.standings import all_standings, totals
from casemix.tasks.audit.rows import ADDED, CHANGED, REMOVED, SAME, matched_rows

NAMED = 20
SIDES = ("old", "new")
TOLD = ["status", "verdict", "n", "tested", "observed", "expected", "best", "best_lower", "best_upper"]
OTHERS = "None of its own rows changed, so this comes from other providers' rows or from the study."


def by_members(results: Results, outcome: str, table: pd.DataFrame) -> pd.DataFrame:
    """With each cluster named by its members. Runs that number clusters in order reuse the names."""
    names = results.table("clusters", outcome=outcome).groupby("provider")["member"].agg(cluster_name)
    return table.assign(provider=[names.get(provider, provider) for provider in table["provider"]])


@dataclass(frozen=True)
class Corrections:
    """Two runs. `by_id` says that both give each row its patient's own identifier."""

    old: Results
    new: Results
    by_id: bool

    @property
    def measures(self) -> list[Measure]:
        earlier = {measure.name for measure in self.old.measures}
        return [measure for measure in self.new.measures if measure.name in earlier]

    @cached_property
    def rows(self) -> pd.DataFrame:
        return matched_rows(self.old.table("patients"), self.new.table("patients"), self.by_id)

    @cached_property
    def altered(self) -> pd.DataFrame:
        return self.rows[self.rows["change"] != SAME]

    def standings(self, outcome: str, target: str) -> pd.DataFrame:
        """What readers were told of each provider, before and after. A side that lacks it is missing."""
        sides = []
        for results, side in zip((self.old, self.new), SIDES, strict=True):
            for each in all_standings(results):
                if (each.measure.name, each.target) == (outcome, target):
                    table = by_members(results, outcome, each.table).set_index("provider")[TOLD]
                    sides.append(table.add_suffix(f"_{side}"))
        if len(sides) < len(SIDES):
            return pd.DataFrame()
        both = pd.concat(sides, axis="columns").rename_axis("provider")
        both = both.fillna({f"verdict_{side}": "No result" for side in SIDES})
        return both.loc[sorted(both.index, key=natural)]

    def row_lines(self) -> Iterator[str]:
        if not self.measures:
            return
        sizes = self.altered["provider"].value_counts(sort=False).sort_values(ascending=False, kind="stable")
        for provider in sizes.index[:NAMED]:
            own = self.altered[self.altered["provider"] == provider]
            yield f"{provider or 'no provider'}: {rows_in_words(own)}"
        if len(sizes) > NAMED:
            rest = sizes.iloc[NAMED:]
            yield f"and {count(rest.sum(), 'row')} at {count(len(rest), 'more provider')}"

    def provider_lines(self) -> Iterator[str]:
        """Every provider whose verdict changed, and the first of those whose own rows moved its figures."""
        for measure in self.measures:
            both = self.accounts(measure)
            if both.empty:
                continue
            judged_anew = both["verdict_old"] != both["verdict_new"]
            corrected = (both["altered"] > 0) & (both["by_own"].abs() > 1e-9) & ~judged_anew
            for provider, row in both[judged_anew | (corrected & (corrected.cumsum() <= NAMED))].iterrows():
                figures = "; ".join(
                    f"{name.lower()} {old} -> {new}" for name, old, new in _figures(measure, row)
                )
                yield f"{measure.name}, provider {provider}: {figures}"
                yield f"  {_cause(measure, row)}"
            if corrected.sum() > NAMED:
                yield f"{measure.name}: and {corrected.sum() - NAMED:,} more that keep their verdicts"

    def accounts(self, measure: Measure) -> pd.DataFrame:
        """`standings` on all patients, with the change in observed less expected split in two.

        `by_average` is how far the expected total of its unchanged patients moved, which only a new average
        or a new model can do. The rest, `by_own`, is the work of its own rows.
        """
        both, outcome = self.standings(measure.name, "system"), measure.name
        if both.empty:
            return both
        covariates = set(self.new.brief.covariates_of(outcome))
        rows = self.rows[
            [columns is None or covariates.isdisjoint(columns) for columns in self.rows["columns"]]
        ]
        before, after = (
            by_members(each, outcome, each.table("expected", outcome=outcome)).set_index("row")
            for each in (self.old, self.new)
        )
        moved = rows["row_new"].map(after["expected"]) - rows["row_old"].map(before["expected"])
        shift = moved.groupby(rows["row_new"].map(after["provider"])).mean()
        gaps = [both[f"observed_{side}"] - both[f"expected_{side}"] for side in SIDES]
        altered = self.altered["provider"].replace(self._clusters(outcome)).value_counts()
        both["altered"] = altered.reindex(both.index, fill_value=0)
        by_average = -shift.reindex(both.index) * both["tested_new"].astype(float)
        if outcome in self.new.brief.standards:
            # The stored expectations follow the average, and a standard does not.
            by_average = 0 * by_average
        both["by_average"] = by_average.where(both["altered"] > 0, gaps[1] - gaps[0])
        both["by_own"] = gaps[1] - gaps[0] - both["by_average"]
        return both

    def _clusters(self, outcome: str) -> dict[str, str]:
        clusters = by_members(self.new, outcome, self.new.table("clusters", outcome=outcome))
        return dict(zip(clusters["member"], clusters["provider"], strict=True))

    def page(self, provider: str, earlier_run: str, settings_changed: bool) -> str:
        """For the provider itself. It holds that provider's rows, and nothing of anyone else's."""
        from casemix.reports.render import asset, templates

        known = set(self.rows["provider"]) if self.measures else set()
        if provider not in known:
            raise InputError(f"Neither run has patients of provider {provider!r}.{suggest(provider, known)}")
        outcomes = []
        for measure in self.measures:
            both, name = self.accounts(measure), self._clusters(measure.name).get(provider, provider)
            if name in both.index:
                row: Any = both.loc[name]
                outcomes.append(
                    (measure.label, name != provider, _figures(measure, row), _cause(measure, row))
                )
        own = self.altered[self.altered["provider"] == provider]
        return templates.get_template("changes.html").render(
            results=self.new,
            provider=provider_names(self.new).get(provider, provider),
            earlier_run=earlier_run,
            settings_changed=settings_changed,
            summary=rows_in_words(own) if len(own) else "",
            others=self.altered["provider"].nunique() - bool(len(own)),
            outcomes=outcomes,
            noun="Patient" if self.by_id else "Row of the file",
            rows=list(self._listed(own)),
            style=asset("report.css"),
            version=__version__,
        )

    def _listed(self, rows: pd.DataFrame) -> Iterator[tuple[str, str, str]]:
        old, new = (each.table("patients").set_index("row") for each in (self.old, self.new))
        for row in rows.to_dict("records"):
            values = [
                f"{name}: {_cell(old, row['row_old'], name)} to {_cell(new, row['row_new'], name)}"
                if VALUE + name in new
                else name
                for name in row["columns"] or ()
            ]
            yield row["patient"], row["change"].capitalize(), "; ".join(values)


def _cell(patients: pd.DataFrame, row: int, column: str) -> str:
    value = patients[VALUE + column][row]
    return (
        "blank"
        if pd.isna(value)
        else f"{value:%Y-%m-%d}"
        if isinstance(value, pd.Timestamp)
        else label(value)
    )


def rows_in_words(rows: pd.DataFrame) -> str:
    numbers = rows["change"].value_counts()
    parts = [f"{count(numbers[kind], 'row')} {kind}" for kind in (ADDED, REMOVED, CHANGED) if kind in numbers]
    columns = Counter(name for names in rows["columns"].dropna() for name in names)
    where = listing([f"{name} ({number:,})" for name, number in columns.most_common()], 10)
    return ", ".join(parts) + (f", in {where}" if columns else "")


def _figures(measure: Measure, row: pd.Series) -> list[tuple[str, str, str]]:
    sides = []
    for side in SIDES:
        counts = [row[f"{name}_{side}"] for name in ("observed", "expected", "tested")]
        seen = (ABSENT, ABSENT) if pd.isna(counts).any() else totals(measure, *counts)
        patients = formatted(row[f"n_{side}"], "count")
        sides.append([row[f"verdict_{side}"], patients, *seen, measure.show(row[f"best_{side}"])])
    return list(zip(("Verdict", "Patients", "Observed", "Expected", "Best estimate"), *sides, strict=True))


def _cause(measure: Measure, row: pd.Series) -> str:
    if not row["altered"]:
        return OTHERS
    if pd.isna(row["by_own"]):
        return f"Its own data changed, in {count(row['altered'], 'row')}."
    moves = np.array([row["by_own"], row["by_average"]], float)
    own, rest = (
        [f"{each:+z.1f}" for each in moves]
        if measure.family.counts_events
        else [f"{each / row['tested_new']:+z.3g}" for each in moves]
    )
    return f"Its own rows moved observed less expected by {own}, and the change in the average by {rest}."
