"""A short sheet for one provider, with its peers unnamed. It needs no script, and prints on two pages."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from casemix import __version__
from casemix.errors import InputError, suggest
from casemix.reports.blocks import CaseMix
from casemix.reports.case_mix import case_mix
from casemix.reports.formats import cells, formatted
from casemix.reports.render import asset, templates
from casemix.reports.results import Results
from casemix.reports.standings import Standings, all_standings

CHARTS, CHARACTERISTICS, BINS = 3, 8, 30
LEFT, WIDTH, BAR_HEIGHT = 20, 440, 52


def file_names(providers: Sequence[str]) -> dict[str, str]:
    """Names that stay inside their folder, and apart even where letter case is ignored."""
    stems = {provider: re.sub(r"[^\w-]+", "_", provider)[:50] for provider in providers}
    uses = Counter(stem.casefold() for stem in stems.values())
    for provider, stem in stems.items():
        if stem != provider or uses[stem.casefold()] > 1:
            stems[provider] = f"{stem}.{hashlib.sha256(provider.encode()).hexdigest()[:10]}"
    return {provider: f"provider-{stem}.html" for provider, stem in stems.items()}


class Sheets:
    """What all sheets share is worked out once."""

    def __init__(self, results: Results) -> None:
        self._results, self._style = results, asset("report.css")
        self._views = [_View(standings) for standings in all_standings(results)]
        if not self._views:
            raise InputError("This run compares no providers, so it has no feedback sheets.")
        self.providers = list(dict.fromkeys(name for view in self._views for name in view.rows))

    def find(self, provider: str) -> list[str]:
        """The provider itself, or the clusters that it is part of."""
        if provider in self.providers:
            return [provider]
        results = self._results
        if results.has("clusters") and len(rows := results.table("clusters", member=provider)):
            return list(rows["provider"].unique())
        if results.has("exclusions") and len(rows := results.table("exclusions", provider=provider)):
            reasons = "; ".join(rows["reason"].unique())
            raise InputError(
                f"Provider {provider!r} has no result, as all its patients were left out: {reasons}."
            )
        raise InputError(
            f"This run has no result for provider {provider!r}.{suggest(provider, self.providers)}"
        )

    def render(self, provider: str) -> str:
        targets = self._results.study.targets
        views = [
            view
            for view in self._views
            # A target made of a peer's patients would name that peer.
            if provider in view.rows
            and getattr(targets.get(view.standings.target), "provider", None) in (None, provider)
        ]
        whole = [view for view in views if view.standings.target == "system"]
        return templates.get_template("feedback.html").render(
            results=self._results,
            provider=provider,
            is_cluster=self._results.has("clusters")
            and len(self._results.table("clusters", provider=provider)) > 0,
            headlines=[view.headline(provider) for view in whole[:CHARTS]],
            headers=[field.label for field in views[0].fields],
            rows=[view.line(provider) for view in views],
            case_mix=whole[0].characteristics(provider),
            style=self._style,
            version=__version__,
        )


class _View:
    def __init__(self, standings: Standings) -> None:
        table = standings.table
        self.standings = standings
        self.rows = {name: k for k, name in enumerate(table["provider"])}
        self.fields = [field for field in standings.fields if field.column in table]
        self._cells = [cells(table, field) for field in self.fields]
        self._mix: CaseMix | None = case_mix(standings) if standings.target == "system" else None
        self._peers = table["estimate"].dropna().to_numpy(float)

    def line(self, provider: str) -> dict[str, Any]:
        row, standings = self.rows[provider], self.standings
        return {
            "outcome": standings.measure.label,
            "target": standings.results.targets[standings.target],
            "cells": [column[row] for column in self._cells],
            "rests_on": standings.table["rests_on"].iloc[row],
        }

    def headline(self, provider: str) -> dict[str, Any]:
        standings, measure = self.standings, self.standings.measure
        own = standings.table.iloc[self.rows[provider]]
        sentence, chart = "There is no result to show.", None
        if pd.notna(own["estimate"]):
            sentence = (
                f"On the same patients as everyone else, your result is {measure.show(own['estimate'])}"
            )
            if pd.notna(own["lower"]):
                ends = f"{measure.show(own['lower'])} to {measure.show(own['upper'])}"
                verdict = f"{own['flag']} than" if own["flag"] else "not clearly different from"
                sentence += (
                    f" ({standings.confidence} interval {ends}). Allowing for the number of providers "
                )
                sentence += f"compared, that is {verdict} the average"
                sentence += "" if standings.average is None else f" of {measure.show(standings.average)}"
            sentence, chart = f"{sentence}.", self._chart(own)
        return {"measure": measure, "sentence": sentence, "explanation": own["explanation"], "chart": chart}

    def _chart(self, own: pd.Series) -> dict[str, Any]:
        """Peers appear only as a histogram, from which none can be picked out."""
        marks = {name: float(own[name]) for name in ("estimate", "lower", "upper") if pd.notna(own[name])}
        if self.standings.average is not None:
            marks["average"] = self.standings.average
        edges = np.histogram_bin_edges([*self._peers, *marks.values()], BINS)
        heights = np.histogram(self._peers, edges)[0]

        def place(value: float) -> float:
            return round(LEFT + WIDTH * (value - edges[0]) / (edges[-1] - edges[0]), 1)

        rough = (edges[-1] - edges[0]) / 6
        step = min(
            size for size in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if size >= rough
        )
        ticks = np.arange(np.ceil(edges[0] / step), np.floor(edges[-1] / step) + 1) * step
        measure = self.standings.measure
        return {
            "bars": [
                (place(a), round(BAR_HEIGHT * h / heights.max(), 1))
                for a, h in zip(edges, heights, strict=False)
                if h
            ],
            "bar_width": round(WIDTH / BINS - 1, 1),
            "ticks": [
                (place(tick), f"{measure.scale * tick:z,g}" + measure.with_unit("%")) for tick in ticks
            ],
            "marks": {name: place(value) for name, value in marks.items()},
            "peers": len(self._peers),
        }

    def characteristics(self, provider: str) -> list[tuple[str, str, str]]:
        """Where the provider's patients differ most from everyone's."""
        if self._mix is None:
            return []
        largest = np.argsort(-np.abs(self._mix.own[self.rows[provider]]), kind="stable")
        rows = []
        for k in largest[:CHARACTERISTICS]:
            column = self._mix.columns.iloc[k]
            own = column["mean"] + column["sd"] * self._mix.own[self.rows[provider], k] / 100
            show = (
                (lambda share: f"{abs(share):.0%}")
                if column["share"]
                else (lambda mean: formatted(mean, "number"))
            )
            rows.append((column["label"], show(own), show(column["mean"])))
        return rows
