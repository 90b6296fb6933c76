"""Public best estimates and bands, the one average, and a plain account of who is left out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.methods.core.targets import SYSTEM
from casemix.methods.standardize.analysis import Analysis
from casemix.reports.disclosure.covers import Cover
from casemix.reports.disclosure.public_estimates import FEW_GROUPS, KEYS, NUMBERS, decimals_for
from casemix.reports.disclosure.public_summaries import FEW_UNKNOWNS, banded, significant
from casemix.reports.disclosure.recounting import BAND, Recount, recount
from casemix.reports.disclosure.tallies import Rule, Tally
from casemix.reports.results import Results
from casemix.reports.standings import WITHHELD

SPREAD = ["spread", "spread_lower", "spread_upper"]
# Every provider's figures lean a little on the hidden counts. That cannot be solved for them if so many
# providers are hidden, or if patients are of so many kinds that nobody else knows what was expected.
MANY_HIDDEN, MANY_KINDS = 20, 100
# The withheld lean one way if this share of them are on one side of the average.
LEANING = 0.7


@dataclass(frozen=True)
class PublicBest:
    """One outcome. `analysis` is on the whole cohort, and the arrays here follow its providers."""

    results: Results
    analysis: Analysis
    rule: Rule
    providers: pd.Index
    tally: Tally
    cover: Cover

    @cached_property
    def at(self) -> np.ndarray:
        return self.providers.get_indexer(self.analysis.cohort.providers)

    @cached_property
    def blocks(self) -> np.ndarray | None:
        """(2, providers) the ends of the block that holds each one's number of events."""
        if not self.tally.totalled:
            return None
        cohort, outcome = self.analysis.cohort, self.analysis.outcome
        most = cohort.sizes * (1 if np.isfinite(outcome.family.bounds[1]) else np.inf)
        events = cohort.sums(outcome.events).round().astype(int)
        return np.array([*map(self.rule.block, events, most)], float).T

    @cached_property
    def blocked(self) -> np.ndarray:
        return np.zeros(len(self.at), bool) if self.blocks is None else self.blocks[0] < self.blocks[1]

    @cached_property
    def sealed(self) -> np.ndarray:
        """Nothing is shown for these: they have few patients, or a small count that no block hides."""
        events, sizes = self.tally.events[self.at], self.tally.sizes[self.at]
        small = self.rule.small(events) | self.rule.small(sizes - events)
        bounded = np.isfinite(self.analysis.outcome.family.bounds[1])
        bare = self.cover.results[self.at] if self.blocks is None else small & ~self.blocked & bounded
        if self.blocks is not None:
            bare |= self.rule.small(self.blocks[0]) & ~self.blocked
        kinds = self.tally.patients.groupby("provider")["kind"].nunique()[self.analysis.cohort.providers]
        return (
            self.cover.sizes[self.at]
            | bare
            | (self.cover.clashes[self.at] & (kinds.to_numpy() <= FEW_GROUPS))
        )

    @cached_property
    def hidden(self) -> int:
        return int((self.sealed | self.blocked).sum())

    @cached_property
    def as_stored(self) -> bool:
        """Whether the providers with no small count may be shown with the run's own figures."""
        return (
            self.hidden == 0
            or self.hidden >= MANY_HIDDEN
            or self.tally.patients["kind"].nunique() >= MANY_KINDS
        )

    @cached_property
    def total_is_safe(self) -> bool:
        """The hidden events could be `threshold` more or fewer within their blocks, so it narrows none."""
        if self.hidden == 0 or not self.tally.events.any():
            return True
        if self.blocks is None:
            return self.cover.rate
        events = self.analysis.cohort.sums(self.analysis.outcome.events)
        room = np.abs(self.blocks - events)[:, ~self.sealed].sum(axis=1)
        return bool(self.as_stored and room.min() >= self.rule.threshold)

    @cached_property
    def recounted(self) -> Recount:
        return recount(self.analysis, self.blocks, self.sealed)

    def tables(self, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """`estimates` is the public table."""
        own = estimates[estimates["outcome"] == self.analysis.outcome.name]
        views = [
            self._view(str(target), rows["status"].eq(WITHHELD).to_numpy(bool))
            for target, rows in own.groupby("target", sort=False)
        ]
        return {name: pd.concat([view[name] for view in views], ignore_index=True) for name in views[0]}

    def _view(self, target: str, no_estimate: np.ndarray) -> dict[str, pd.DataFrame]:
        smoothed, ranks, equality = (
            self.results.main(name, self.analysis.outcome.name, target)
            for name in ("smoothed", "ranks", "equality")
        )
        stored = smoothed[KEYS + NUMBERS].join(ranks[BAND].astype("string"))
        public, summary = stored.copy(), equality[[*KEYS[:3], "p_value", "average", *SPREAD]].copy()
        if target == SYSTEM:
            withheld, approximate = self.sealed, self.blocked & ~self.sealed
            self._recount(public, summary, stored)
        else:
            # A narrow target's best estimate splits a provider's count in two, which no block covers.
            withheld, approximate = (
                no_estimate | self.sealed | (not self.as_stored),
                np.zeros(len(stored), bool),
            )
            summary[["p_value", *SPREAD]] *= 1.0 if self.as_stored else np.nan
            summary["average"] *= 1.0 if self._narrow_average_is_safe(ranks, withheld) else np.nan
        if not self.cover.total:
            summary["average"] = np.nan
        public["direction"] = public["direction"].where(
            public[["flag", "signal"]].fillna("").ne("").any(axis=1), ""
        )
        public.loc[withheld, NUMBERS + BAND] = np.nan
        public[NUMBERS] = public[NUMBERS].round(decimals_for(public))
        summary = summary.assign(
            p_value=banded(summary["p_value"]),
            average=significant(summary["average"], 3),
            **{name: significant(summary[name]) for name in SPREAD},
        )
        tilt = self._tilt(
            target, (stored["estimate"] - equality["average"].item())[withheld], int(approximate.sum())
        )
        account = {"providers": int(withheld.sum()), "approximate": int(approximate.sum()), "tilt": tilt}
        return {
            "smoothed": public[KEYS + NUMBERS].assign(approximate=approximate),
            "ranks": public[KEYS + BAND],
            "equality": summary,
            "withheld": summary[KEYS[:2]].assign(**account),
        }

    def _recount(self, public: pd.DataFrame, summary: pd.DataFrame, stored: pd.DataFrame) -> None:
        """Put the recounted figures in place of those that rest too plainly on a small count."""
        if self.hidden == 0:
            return
        if self.sealed.all():
            summary[["p_value", "average", *SPREAD]] = np.nan
            return
        found, rows = self.recounted, self.blocked | (not self.as_stored)
        public.loc[rows, NUMBERS + BAND] = found.best.loc[rows, NUMBERS + BAND]
        # Nobody is given a stronger band in public than the run itself gave.
        for name in ("flag", "signal"):
            upheld = public[name].eq("") | public[name].eq(stored[name]) | stored[name].eq("alarm")
            public[name] = public[name].where(upheld.fillna(False))
        replaced = ["p_value", *SPREAD] * (not self.as_stored) + ["average"] * (not self.total_is_safe)
        for name in replaced:
            summary[name] = found.equality[name].item()

    def _narrow_average_is_safe(self, ranks: pd.DataFrame, withheld: np.ndarray) -> bool:
        """The target's patients, and the rest, hold no small count, and are not a few withheld providers'."""
        if not (self.as_stored and self.total_is_safe):
            return False
        counts = np.array([ranks["tested"].sum(), ranks["observed"].sum() if self.tally.totalled else 0])
        cohort, outcome = self.analysis.cohort, self.analysis.outcome
        rest = np.array([cohort.sizes.sum(), outcome.events.sum() if self.tally.totalled else 0]) - counts
        cells = np.array([*counts, *rest, counts[0] - counts[1], rest[0] - rest[1]])
        tested = ranks["tested"].to_numpy()
        sides = (withheld & (tested > 0)).sum(), (withheld & (tested < cohort.sizes)).sum()
        whole = np.isin(tested / cohort.sizes, (0, 1)).all()
        named = self.results.study.targets.get(ranks["target"].iloc[0])
        by_provider = whole or (named is not None and named.provider is not None)
        return not self.rule.small(cells).any() and not (by_provider and any(sides))

    def _tilt(self, target: str, gaps: pd.Series, approximate: int) -> str:
        """`gaps` are the withheld providers' best estimates less the average."""
        rough = (
            f"For {count(approximate, 'provider')} with few events, or few patients without one, the best "
            "estimate is approximate, so that it gives away no count."
        ) * bool(approximate)
        if gaps.empty:
            return f"No provider is withheld. {rough}".strip()
        why = "patients" if target == SYSTEM else "patients, events or non-events"
        text = f"Results are withheld for {count(len(gaps), 'provider')}, to hide a small count of {why}."
        lower, better = (gaps.dropna() < 0).mean(), self.analysis.outcome.better
        if gaps.count() <= FEW_UNKNOWNS:
            lean = "They are too few to say which way that tilts the list without giving their results away."
        elif max(lower, 1 - lower) < LEANING:
            lean = "They lie on both sides of the average, so that tilts the list little."
        else:
            words = ("lower", "higher") if better is None else ("better", "worse")
            theirs, rest = words if (lower > 0.5) == (better != "higher") else words[::-1]
            lean = f"Most of them are {theirs} than average, so the list looks {rest} than the whole."
        return f"{text} {lean} {rough}".strip()
