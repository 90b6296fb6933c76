"""A sheet that one provider can act on, with its peers unnamed. It needs no script, and prints well."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casemix import __version__
from casemix.common.errors import InputError, suggest
from casemix.methods.compare.best_estimates import NOTABLE
from casemix.methods.compare.explanations import RISK
from casemix.methods.compare.remarks import ABOUT_THE_METHOD
from casemix.methods.core.cohort import SMALL_PROVIDER
from casemix.reports import profiles, sketches
from casemix.reports.blocks import CaseMix, Field, cells, formatted
from casemix.reports.naming import covariate_labels, for_readers, group_label, provider_names
from casemix.reports.profiles import case_mix, completeness_sentence
from casemix.reports.render import asset, templates
from casemix.reports.results import Measure, Results
from casemix.reports.sections import groups, outcomes
from casemix.reports.sketches import Sketch
from casemix.reports.standings import USUAL, Standings, all_standings, dates_covered, totals

CHARACTERISTICS = 6
CHECK_DATA = "First check that your data are complete and correctly coded."
# What each verdict asks of a provider.
ACTIONS = {
    "worse": f"{CHECK_DATA} If the gap remains, review these patients' case notes with someone independent, "
    "and tell your medical director.",
    "perhaps_worse": f"Chance could explain this, so you are not an outlier. {CHECK_DATA} Then discuss the "
    "result within your team, and watch the next one.",
    "better": "Check that no poor outcome is missing from your data. If none is, others may have something "
    "to learn from you.",
    "perhaps_better": "Chance could explain this, so nothing is asked of you but complete data.",
}
BY_CHANCE = {
    "flags": "Chance hardly explains it, even among so many.",
    "limits": "By chance, about 1 in 1,000 would.",
    "spread": "About 1 in 1,000 ordinary providers would.",
}
SCATTERED = "Providers differ far more than chance explains, so this verdict is not rare."
UNDIRECTED = f"The study does not say which side is better. {CHECK_DATA} Then ask why your patients differ."
MIXED = (
    "But your results differ by kind of patient, and are worse than expected for some. Review the care of "
    "those patients before drawing any lesson from the overall result."
)
NOTHING_ASKED = (
    "No action is asked of you. That does not show that there is no difference: see the interval below."
)


def file_names(providers: Sequence[str], kind: str = "provider") -> dict[str, str]:
    """Names that stay inside their folder, and apart even where letter case is ignored."""
    stems = {provider: re.sub(r"[^\w-]+", "_", provider)[:50] for provider in providers}
    uses = Counter(stem.casefold() for stem in stems.values())
    for provider, stem in stems.items():
        if stem != provider or uses[stem.casefold()] > 1:
            stems[provider] = f"{stem}.{hashlib.sha256(provider.encode()).hexdigest()[:10]}"
    return {provider: f"{kind}-{stem}.html" for provider, stem in stems.items()}


class Sheets:
    """What all sheets share is worked out once."""

    def __init__(self, results: Results) -> None:
        self._stored, self._results, self._style = results, for_readers(results), asset("report.css")
        self._names = provider_names(results)
        self._views = [_View(standings) for standings in all_standings(self._results)]
        if not self._views:
            raise InputError("This run compares no providers, so it has no feedback sheets.")
        self.providers = list(results.table("estimates")["provider"].unique())

    def find(self, provider: str) -> list[str]:
        """The provider itself, or the clusters that it is part of."""
        if provider in self.providers:
            return [provider]
        results = self._stored
        rows = results.table("clusters", member=provider)
        if len(rows):
            return list(rows["provider"].unique())
        rows = results.table("exclusions", provider=provider)
        if (rows["reason"] == SMALL_PROVIDER).any() or len(results.table("not_analysed", provider=provider)):
            return [provider]
        if len(rows):
            reasons = "; ".join(rows["reason"].unique())
            raise InputError(
                f"Provider {provider!r} has no result, as all its patients were left out: {reasons}."
            )
        raise InputError(
            f"This run has no result for provider {provider!r}.{suggest(provider, self.providers)}"
        )

    @cached_property
    def groups(self) -> dict[str, tuple[str, str]]:
        """Each group's level and name, by its name, or by LEVEL=NAME where two levels share one."""
        pairs = self._results.table("groups")[["level", "group"]].drop_duplicates()
        shared = pairs["group"].duplicated(keep=False)
        names = pairs["group"].mask(shared, pairs["level"] + "=" + pairs["group"])
        return dict(zip(names, map(tuple, pairs.to_numpy()), strict=True))

    def render_group(self, name: str) -> str:
        """It names the group's own providers, and no others."""
        if name not in self.groups:
            hint = suggest(name, self.groups) if self.groups else " Its study lists no within in [providers]."
            raise InputError(f"This run has no group {name!r}.{hint}")
        level, group = self.groups[name]
        accounts = [view.of_group(level, group) for view in self._views if view.standings.target == "system"]
        return templates.get_template("group.html").render(
            results=self._results,
            name=group_label(self._results.brief, level, group),
            outcomes=[account for account in accounts if account],
            style=self._style,
            version=__version__,
        )

    def render(self, provider: str) -> str:
        targets, name = self._results.brief.targets, self._names.get(provider, provider)
        views = [
            view
            for view in self._views
            # A target made of a peer's patients would name that peer.
            if name in view.rows
            and getattr(targets.get(view.standings.target), "provider", None) in (None, provider)
        ]
        whole = [view for view in views if view.standings.target == "system"]
        return templates.get_template("feedback.html").render(
            results=self._results,
            provider=name,
            is_cluster=len(self._results.table("clusters", provider=provider)) > 0,
            summary=self._summary(provider, name, whole),
            ascertainment=outcomes.ascertainment_sentence(self._results, name),
            outcomes=[view.account(name) for view in whole],
            rows=[view.line(name) for view in views if view not in whole],
            headers=next(([field.label for field in view.fields] for view in views if view not in whole), []),
            case_mix=max((view.characteristics(name) for view in whole), key=len, default=[]),
            style=self._style,
            version=__version__,
        )

    def _summary(self, provider: str, name: str, whole: Sequence["_View"]) -> dict[str, Any] | None:
        """The front page, if there are several outcomes or the provider lacks a result."""
        results, views = self._results, {view.standings.measure.name: view for view in whole}
        if len(views) == len(results.all_measures) == 1:
            return None
        rows = [
            views[each.name].summary(name) if each.name in views else self._without_result(provider, each)
            for each in results.all_measures
        ]
        own = self._composite[self._composite["provider"] == name].dropna(subset="score")
        fields = [field for field in outcomes.COMPOSITE if own[field.column].count()]
        return {
            "rows": rows,
            "chance": outcomes.by_chance([view.standings for view in whole]) if len(whole) > 1 else "",
            "composite": [(field.label, cells(own, field)[0]) for field in fields],
            "stars": outcomes.STARS,
        }

    @cached_property
    def _composite(self) -> pd.DataFrame:
        return outcomes.composite_scores(self._results)

    def _without_result(self, provider: str, measure: Measure) -> dict[str, str]:
        results, row = self._stored, {"outcome": measure.label, "side": ""}
        if measure not in results.measures:
            return row | {"verdict": outcomes.unanalysed_in_words(results, measure.name)}
        small = len(
            results.table("exclusions", outcome=measure.name, provider=provider, reason=SMALL_PROVIDER)
        )
        patients = "" if results.public else f"{small:,}"
        small += len(
            results.table("not_analysed", outcome=measure.name, provider=provider, reason="too_small")
        )
        least = results.brief.least(measure.name)
        verdict = f"Not judged: a result needs {least:,} {results.row_noun}s" if small else "No such patients"
        standings = next(
            view.standings for view in self._views if view.standings.measure.name == measure.name
        )
        return row | {"verdict": verdict, "patients": patients, "against": _against(standings)}


def _against(standings: Standings) -> str:
    if standings.standard is not None:
        return f"Standard {standings.measure.show(standings.standard)}"
    return "" if standings.average is None else f"Average {standings.measure.show(standings.average)}"


class _View:
    """One outcome and target."""

    def __init__(self, standings: Standings) -> None:
        table, self.standings, self.results = standings.table, standings, standings.results
        self.rows = {name: k for k, name in enumerate(table["provider"])}
        # The verdict comes first, so that a narrow screen shows it.
        self.fields = sorted(standings.fields, key=lambda field: field.column != "verdict")
        written = self.fields + standings.by_method
        self._cells = {field.column: cells(table, field) for field in written}
        self._mix: CaseMix | None = case_mix(standings) if standings.target == "system" else None
        self._peers = table["best"].dropna().to_numpy(float)
        self._by_provider: dict[str, Any] = {}
        self._specialties = profiles.specialties(self.results, standings.measure)

    def _own(self, name: str, provider: str) -> pd.DataFrame:
        """The provider's rows of a table, which is split only once for all sheets."""
        if name not in self._by_provider:
            table = self.results.table(name, outcome=self.standings.measure.name)
            self._by_provider[name] = table, table.groupby("provider").indices
        table, places = self._by_provider[name]
        return table.iloc[places.get(provider, [])]

    def line(self, provider: str) -> dict[str, Any]:
        row, standings = self.rows[provider], self.standings
        return {
            "outcome": standings.measure.label,
            "target": standings.results.targets[standings.target],
            "average": "" if standings.average is None else standings.measure.show(standings.average),
            "cells": [self._cells[field.column][row] for field in self.fields],
        }

    def summary(self, provider: str) -> dict[str, str]:
        row, standings = self.rows[provider], self.standings
        return {
            "outcome": standings.measure.label,
            "verdict": self._cells["verdict"][row],
            "side": standings.table["side"].iloc[row],
            "patients": self._cells["n"][row],
            "raw": self._cells["raw"][row],
            "best": self._cells["best"][row],
            "against": _against(standings),
        }

    def of_group(self, level: str, group: str) -> dict[str, Any] | None:
        standings, measure = self.standings, self.standings.measure
        keys = {"outcome": measure.name, "level": level, "group": group}
        own = groups.worded(measure, self.results.table("groups", **keys))
        if own.empty:
            return None
        known = [
            field for field in groups.fields(measure)[1:] if field.column in own and own[field.column].count()
        ]
        facts = [(field.label, cells(own, field)[0]) for field in known]
        if standings.average is not None:
            facts.append(("Average of all providers", measure.show(standings.average)))
        members = standings.table[
            standings.table["provider"].isin(self.results.table("members", **keys)["provider"])
        ]
        fields = [Field("provider", "Provider"), *self.fields[:-1], *standings.within[1:]]
        fields = [field for field in fields if members[field.column].count()]
        return {
            "measure": measure,
            "dates": dates_covered(self.results, measure.name),
            "verdict": own["verdict"].item(),
            "side": own["flag"].fillna("").item(),
            "facts": facts,
            "fields": fields,
            "members": list(zip(*(cells(members, field) for field in fields), strict=True)),
        }

    def account(self, provider: str) -> dict[str, Any]:
        standings, measure, row = self.standings, self.standings.measure, self.rows[provider]
        own = standings.table.iloc[row]
        facts = [
            (field.label, self._cells[field.column][row])
            for field in self.fields
            if field.column != "verdict"
        ]
        facts += [
            (field.label, own[field.column]) for field in standings.within if pd.notna(own[field.column])
        ]
        if standings.average is not None:
            facts.append(("Average of all providers", measure.show(standings.average)))
        if standings.standard is not None:
            facts.append(("Standard", measure.show(standings.standard)))
        notes = [own["why"] and f"About your service: {own['why']}"]
        if ABOUT_THE_METHOD & set(own["remark_code"].split()):
            other = self._cells["estimate"][row]
            notes.insert(0, f"The full report also gives a result by another method. Yours is {other}.")
        if abs(own["volume_shift"]) > NOTABLE * (own["best_upper"] - own["best_lower"]) / 4:
            notes.append(
                "Providers of your size tend to differ, which moves your best estimate by "
                f"{measure.show_gap(abs(own['volume_shift']))}, but not your verdict."
            )
        action = UNDIRECTED if own["leaning"] else NOTHING_ASKED if own["verdict"] == USUAL else ""
        action = f"{self._how_common(own['side'])} {ACTIONS.get(own['code'], action)}".strip()
        by_kind = self._specialties
        by_kind = pd.DataFrame() if by_kind is None else by_kind[by_kind["provider"] == provider]
        if len(by_kind) and (by_kind["direction"] == "worse").any() and own["leaning"] != "worse":
            action = MIXED
        return {
            "measure": measure,
            "past": "" if pd.isna(own["past"]) else f"By period, {own['past']}",
            "specialty": profiles.in_words(by_kind),
            "dates": dates_covered(self.results, measure.name),
            "verdict": own["verdict"],
            "side": own["leaning"],
            "yardstick": standings.yardstick.replace("its", "your") if own["leaning"] else "",
            "expected": self._expected_in_words(),
            "counts": own["counts"] or "",
            "action": action,
            "facts": facts,
            "note": " ".join(filter(None, notes)),
            "sketches": list(self._sketches(own)),
            "excess": self._excess(provider) if own["leaning"] else [],
            "hidden": (own["side"] and own["hidden"]) or "",
            "completeness": completeness_sentence(standings, provider),
        }

    def _how_common(self, side: str) -> str:
        """How many providers share a firm verdict, so that a common one is not called rare."""
        if not side:
            return ""
        standings, table = self.standings, self.standings.table
        chance = BY_CHANCE[self.results.brief.inference.verdict]
        if standings.standard is not None:
            chance = ""
        elif standings.scatter:
            chance = SCATTERED
        return f"This verdict goes to {(table['side'] == side).sum():,} of {len(table):,} providers. {chance}"

    def _expected_in_words(self) -> str:
        standings = self.standings
        where = {"the average": "an average provider", "its group": "an average provider in your group"}
        meaning = (
            "“Expected” is what your patients would have had at "
            f"{where.get(standings.yardstick, 'a provider that just meets the standard')}"
        )
        if not standings.adjusted:
            return f"{meaning}. Nothing is allowed for case mix."
        labels = covariate_labels(self.results, standings.measure.name)
        return f"{meaning}, allowing for {', '.join(labels) or 'their supplied risk'}."

    @cached_property
    def _funnel(self) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
        """The peers, the limits of the study's rule, and whether the counts are reversed."""
        marks, limits, spread = (
            self.results.table(name, outcome=self.standings.measure.name)
            for name in ("funnel", "funnel_limits", "overdispersion")
        )
        widened = self.results.brief.inference.verdict == "spread"
        return (
            sketches.unnamed_peers(marks),
            limits[limits["adjusted"] == widened],
            spread["reversed"].iloc[0],
        )

    def _sketches(self, own: pd.Series) -> Iterator[Sketch]:
        measure, provider, style = self.standings.measure, own["provider"], own["leaning"]
        if pd.notna(own["best"]):
            yield sketches.among_peers(measure, own, self._peers, self.standings.average, style)
        mark = self._own("funnel", provider)
        if len(mark) and mark[["z", "outside"]].notna().all(axis=None):
            yield sketches.on_funnel(measure, mark.iloc[0], *self._funnel, style)
        history = self._own("history", provider).dropna(subset="estimate").sort_values("time")
        trend = self._own("trend", provider).dropna(subset="estimate")
        if len(history) > 1:
            reading = "Your best estimate in each period, with its interval. The dashed line is the average."
            yield sketches.over_time(measure, history, reading)
        elif len(trend) > 1:
            reading = "Your result by the study's method, with its interval, on the same patients every year."
            yield sketches.over_time(measure, trend.assign(average=np.nan), reading)
        points = self._own("monitoring", provider)
        if len(points) > 1:
            yield sketches.monitored(points, self._own("signals", provider))

    def _excess(self, provider: str) -> list[tuple[str, ...]]:
        rows, measure = self._own("excess", provider).to_dict("records"), self.standings.measure
        return [
            (
                f"{row['level'].capitalize()} by expected result"
                if row["covariate"] == RISK
                else f"{row['covariate']}: {row['level']}",
                formatted(row["patients"], "count"),
                *totals(measure, row["observed"], row["expected"], row["patients"]),
            )
            for row in (rows if self.standings.adjusted else [])
        ]

    def characteristics(self, provider: str) -> list[tuple[str, str, str]]:
        """Where the provider's patients differ most from everyone's, by one level of each covariate."""
        if self._mix is None:
            return []
        gaps = self._mix.own[self.rows[provider]] / 100
        table = self._mix.columns.assign(own=lambda each: each["mean"] + each["sd"] * gaps)
        # Of two levels, the one that the provider has more of.
        largest = table.iloc[np.lexsort([-gaps, -np.abs(gaps).round(2)])].drop_duplicates("covariate")

        def shown(row: Mapping[Any, Any], name: str) -> str:
            return f"{abs(row[name]):.0%}" if row["share"] else formatted(row[name], "number")

        rows = largest.head(CHARACTERISTICS).to_dict("records")
        return [(row["label"], shown(row, "own"), shown(row, "mean")) for row in rows]
