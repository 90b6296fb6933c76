"""The public page for patients and their relatives. It reads only released tables, and uses no jargon.

The results for all patients are plain HTML, since a phone's preview of a file may run no script. The script
swaps in those for the kind of patient that the reader picks, which are all worded here.
"""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing
from casemix.methods.compare.tables import NO_CLEAR_GAP, NOT_JUDGED, PERHAPS
from casemix.methods.compare.withheld import Reason
from casemix.methods.core.targets import SYSTEM
from casemix.methods.core.values import natural
from casemix.reports.disclosure import public_best as why
from casemix.reports.disclosure.public_summaries import NO_PATIENTS, TOO_SMALL
from casemix.reports.naming import column_label, group_label, level_label, provider_names, target_in_words
from casemix.reports.render import asset, templates
from casemix.reports.results import Measure, Results
from casemix.reports.standings import all_standings, dates_covered

NOT_ANALYSED = {
    TOO_SMALL: "It had too few patients in these records to be compared. That says nothing about its care.",
    NO_PATIENTS: "None of its patients in these records could be counted for this.",
}
NO_FIGURE = {
    why.FEW_PATIENTS: "No figure is published, as it had so few patients that one could be identified.",
    why.FOLLOWS: "No figure is published, as it could be used to identify a patient.",
    why.FEW_OF_KIND: "No figure is published for such patients, as small numbers could identify one.",
    why.UNEVEN: "No figure is published. Its results vary with the kind of patient, and the numbers behind "
    "that are small enough to identify someone.",
}
NO_RESULT = "These records are not enough to give it a figure."
NONE_COUNTED = "No such patients were counted for this, so there is no figure."
CARRIED = "Worked out from its overall results, as its own for such patients are not published."
UNLIKE = "It treated few or no patients like these, so the figure rests on its other patients."
APPROXIMATE = "The figure is blurred a little, to protect patients' privacy."
UNDECIDED = "How its patients did against what was expected is not published, to protect privacy."
IN_DOUBT = "Its records do not allow a fair comparison, so take its figure with care."
CANNOT_TELL = "All the providers' ranges overlap, so these records cannot say which would do best."
OVERLAPS = "Where two providers' ranges overlap a lot, these records cannot say which would do better."


class Entry(NamedTuple):
    """What one provider's card says of one outcome. `marks` places the range and the figure, in percent."""

    sentence: str
    tone: str = ""
    figure: str = ""
    range: str = ""
    note: str = ""
    marks: tuple[float, ...] = ()
    unlike: bool = False


def verdict_sentence(code: str, whose: str, benchmark: str) -> str:
    side = code.removeprefix(PERHAPS)
    if code == NO_CLEAR_GAP:
        return f"{whose} show no clear difference from {benchmark}."
    if side != code:
        return f"{whose} were {side} than {benchmark}, but that could be chance."
    return f"{whose} were clearly {side} than {benchmark}."


@dataclass(frozen=True)
class _View:
    """One outcome for one kind of patient. `table` and `overall` are standings, indexed by provider."""

    measure: Measure
    table: pd.DataFrame
    overall: pd.DataFrame
    average: float | None
    benchmark: str

    @cached_property
    def ends(self) -> tuple[float, float]:
        known = pd.concat([self.table["best_lower"], self.table["best_upper"], pd.Series([self.average])])
        return float(known.astype(float).min()), float(known.astype(float).max())

    def place(self, value: float) -> float:
        low, high = self.ends
        return round(100 * (value - low) / (high - low), 1) if high > low else 50.0

    @cached_property
    def whole_numbers(self) -> bool:
        """Decimals would claim a precision that wide ranges lack."""
        return bool((self.table["best_upper"] - self.table["best_lower"]).median() >= 0.05)

    def show(self, value: float) -> str:
        if self.measure.kind != "percent":
            return self.measure.show(value)
        text = f"{value:.0%}" if self.whole_numbers else f"{value:.1%}"
        # No figure promises that something always happens, or never does.
        edges = {"0%": "under 1%", "100%": "over 99%", "0.0%": "under 0.1%", "100.0%": "over 99.9%"}
        return edges.get(text, text)

    @property
    def caution(self) -> str:
        if self.table["best"].count() < 2:
            return ""
        return CANNOT_TELL if self.table["best_lower"].max() <= self.table["best_upper"].min() else OVERLAPS

    @cached_property
    def entries(self) -> dict[str, Entry]:
        overall = self.overall.to_dict("index")
        rows = self.table.to_dict("index")
        return {str(provider): self._entry(row, overall[provider]) for provider, row in rows.items()}

    def _entry(self, row: Mapping[Any, Any], overall: Mapping[Any, Any]) -> Entry:
        if pd.isna(row["best"]):
            return Entry(NO_FIGURE.get(row["withheld_code"], NO_RESULT))
        carried, narrow = row["withheld_code"] == why.CARRIED, self.table is not self.overall
        own = narrow and row["withheld_code"] not in (why.CARRIED, Reason.NO_PATIENTS)
        judged, whose = (row, "Its results for such patients") if own else (overall, "Its overall results")
        if judged["code"] == NOT_JUDGED:
            sentence = UNDECIDED if judged["withheld_code"] == why.UNDECIDED else IN_DOUBT
        else:
            sentence = verdict_sentence(judged["code"], whose, self.benchmark)
        unlike = bool(narrow and row["best_extrapolated"])
        notes = {CARRIED: carried, UNLIKE: unlike, APPROXIMATE: row["approximate"]}
        values = row["best_lower"], row["best"], row["best_upper"]
        return Entry(
            sentence,
            judged["side"],
            self.show(row["best"]),
            f"likely {self.show(values[0])} to {self.show(values[2])}",
            " ".join(text for text, applies in notes.items() if applies),
            tuple(map(self.place, values)),
            unlike,
        )


class PatientsPage:
    """`results` are the released ones. There is a card for every provider, pooled, small or not."""

    def __init__(self, results: Results) -> None:
        if not results.has_best_estimates:
            raise InputError(
                "The page for patients needs providers' best estimates, and this run has none. If it is "
                "from an earlier casemix, run the study again."
            )
        self._results, self._names = results, provider_names(results)
        self._views = self._all_views()
        self._measures = [each for each in results.measures if (each.name, SYSTEM) in self._views]
        self._pools = {
            each.name: results.table("clusters", outcome=each.name).set_index("member")["provider"].to_dict()
            for each in self._measures
        }
        absent = results.table("not_analysed").set_index(["outcome", "provider"])["reason"]
        self._absent = absent.to_dict()
        clusters = results.table("clusters")
        listed = {*results.table("smoothed")["provider"], *absent.index.get_level_values("provider")}
        providers = listed - set(clusters["provider"]) | set(clusters["member"])
        self._providers = sorted(providers, key=lambda provider: natural(self._name(provider).casefold()))

    def _name(self, provider: str) -> str:
        return self._names.get(provider, provider)

    def _all_views(self) -> dict[tuple[str, str], _View]:
        brief, views = self._results.brief, dict[tuple[str, str], _View]()
        for standings in all_standings(self._results):
            name, table = standings.measure.name, standings.table.set_index("provider")
            # A target made of one provider's patients describes no patient.
            if getattr(brief.targets.get(standings.target), "provider", None) is None:
                overall = table if standings.target == SYSTEM else views[name, SYSTEM].table
                average = self._results.main("equality", name, standings.target)["average"].item()
                known = None if np.isnan(average) else average
                benchmark = (
                    "others in its group" if standings.yardstick == "its group" else standings.yardstick
                )
                views[name, standings.target] = _View(standings.measure, table, overall, known, benchmark)
        return views

    def _entry(self, provider: str, outcome: str, target: str) -> Entry:
        if (outcome, provider) in self._absent:
            return Entry(NOT_ANALYSED[self._absent[outcome, provider]])
        if (outcome, target) not in self._views:
            return Entry(NONE_COUNTED)
        unit = self._pools[outcome].get(provider, provider)
        return self._views[outcome, target].entries.get(unit, Entry(NO_RESULT))

    def _shown(self, measure: Measure, target: str) -> dict[str, Any]:
        """All that changes with the kind of patient, for one outcome."""
        view = self._views.get((measure.name, target))
        entries = [self._entry(provider, measure.name, target) for provider in self._providers]
        if view is None:
            return {"average": "", "mark": None, "caution": NONE_COUNTED, "entries": entries}
        known = view.average is not None
        return {
            "average": "" if view.average is None else view.show(view.average),
            "mark": None if view.average is None else view.place(view.average),
            "caution": view.caution if known else f"No average is published. {view.caution}".strip(),
            "entries": entries,
        }

    def _cards(self) -> list[dict[str, Any]]:
        members, histories = self._results.table("members"), self._histories()
        levels = members["level"].nunique()
        groups: dict[str, dict[str, None]] = {}
        for level, group, unit in members[["level", "group", "provider"]].to_numpy():
            groups.setdefault(unit, {})[group_label(self._results.brief, level, group)] = None
        cards = []
        for provider in self._providers:
            units = {name: pools.get(provider, provider) for name, pools in self._pools.items()}
            own_groups = groups.get(provider, {})
            pooled = groups.get(next(iter(units.values())), {})
            # A pool's groups are a member's own only if it has one at each level.
            if not own_groups and len(pooled) == levels:
                own_groups = pooled
            cards.append(
                {
                    "name": self._name(provider),
                    "groups": "; ".join(own_groups),
                    "pooled": [self._pooled(provider, name) for name in units],
                    "history": [histories.get((name, unit), []) for name, unit in units.items()],
                }
            )
        return cards

    def _pooled(self, provider: str, outcome: str) -> str:
        pools = self._pools[outcome]
        if provider not in pools:
            return ""
        others = [
            self._name(each) for each, pool in pools.items() if pool == pools[provider] and each != provider
        ]
        return (
            f"These results are shared with {listing(others)}. Providers with few patients are counted "
            "together with similar ones."
        )

    def _histories(self) -> dict[tuple[str, str], list[tuple[str, str]]]:
        """Every period for each analysed provider, so that one which is not published is seen not to be."""
        periods, found = list(self._results.table("periods")["period"]), {}
        for measure in self._measures if len(periods) > 1 else ():
            view, history = (
                self._views[measure.name, SYSTEM],
                self._results.table("history", outcome=measure.name),
            )
            known = history.dropna(subset="estimate").set_index(["provider", "period"]).to_dict("index")
            for unit in view.table.index:
                rows = {period: known.get((unit, period)) for period in periods}
                lines = [(period, _one_period(view, row)) for period, row in rows.items()]
                whole = (f"{periods[0]} to {periods[-1]}", "no single period is published")
                found[measure.name, unit] = lines if any(rows.values()) else [whole]
        return found

    def _ways(self) -> list[dict[str, Any]]:
        """The ways to say who the patient is: by lists, for each `each`, and then by a target's label."""
        brief, kinds = self._results.brief, self._results.table("target_kinds")
        ways: list[dict[str, Any]] = []
        for _, rows in kinds.drop_duplicates(["target", "column"]).groupby("each", sort=False):
            lists = [
                {
                    "column": column,
                    "label": column_label(brief, str(column)),
                    "levels": [
                        [level, level_label(brief, str(column), level)]
                        for level in sorted(own["level"].unique(), key=natural)
                    ],
                }
                for column, own in rows.groupby("column", sort=False)
            ]
            targets = [[list(own["level"]), name] for name, own in rows.groupby("target", sort=False)]
            label = "By " + " and ".join(str(each["label"]).lower() for each in lists)
            ways.append({"label": label, "lists": lists, "targets": targets})
        others = dict.fromkeys(target for _, target in self._views if target not in set(kinds["target"]))
        for target in others:
            # A target's bare name means nothing to a reader.
            unlabelled = target in brief.targets and not brief.targets[target].label
            label = target_in_words(brief, target) if unlabelled else self._results.targets[target]
            ways.append({"label": label.removesuffix("."), "lists": [], "targets": [[[], target]]})
        return ways

    def render(self) -> str:
        results, script = self._results, asset("patients.js")
        targets = dict.fromkeys(target for _, target in self._views)
        shown = {target: [self._shown(each, target) for each in self._measures] for target in targets}
        # A few sentences recur thousands of times, so each text is stored once.
        texts: dict[str, int] = {}

        def packed(entry: Entry) -> list[Any]:
            return [texts.setdefault(part, len(texts)) if isinstance(part, str) else part for part in entry]

        views = [
            [target, [view | {"entries": list(map(packed, view["entries"]))} for view in own]]
            for target, own in shown.items()
        ]
        ordering = next((k for k, measure in enumerate(self._measures) if measure.better), None)
        data = {"ways": self._ways(), "views": views, "texts": list(texts), "ordering": ordering}
        data["better"] = None if ordering is None else self._measures[ordering].better
        return templates.get_template("patients.html").render(
            results=results,
            measures=self._measures,
            dates=[dates_covered(results, measure.name) for measure in self._measures],
            overall=shown[SYSTEM],
            cards=self._cards(),
            data=data,
            confidence=f"{100 * results.brief.estimation.confidence:g}",
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            style=asset("patients.css"),
        )


def _one_period(view: _View, row: Mapping[Any, Any] | None) -> str:
    if row is None:
        return "not published"
    figure = f"{view.show(row['estimate'])} (likely {view.show(row['lower'])} to {view.show(row['upper'])})"
    code = row["verdict"]
    if code in (NO_CLEAR_GAP, NOT_JUDGED):
        return figure
    sure = "perhaps" if code.startswith(PERHAPS) else "clearly"
    return f"{figure}, {sure} {code.removeprefix(PERHAPS)} than {view.benchmark}"
