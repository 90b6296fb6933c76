"""Public best estimates and bands, the one average, and an account of what the list leaves out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.compare.withheld import SENTENCES, in_words
from casemix.methods.core.targets import SYSTEM
from casemix.methods.standardize.analysis import Analysis
from casemix.reports.disclosure.public_estimates import FEW_GROUPS, KEYS, NUMBERS, decimals_for
from casemix.reports.disclosure.public_summaries import FEW_UNKNOWNS, banded, significant
from casemix.reports.disclosure.recounting import BAND, Recount, recount
from casemix.reports.disclosure.tallies import Cover, Rule, Tally
from casemix.reports.results import Results
from casemix.reports.standings import WITHHELD

# Providers lean one way if this share of them are on one side of the average.
LEANING = 0.7
ROUGH_AVERAGE = (
    "The exact average would narrow a hidden count, so the one shown rests on the public figures alone."
)


@dataclass(frozen=True)
class Account:
    """Each Series holds some providers' best estimates less the average.

    withheld  no result is shown
    unjudged  a best estimate is shown, but no verdict, as that would depend on a small count
    unlisted  a best estimate is shown, but not the method's own result
    """

    better: str | None
    narrow: bool
    withheld: pd.Series
    unjudged: pd.Series
    unlisted: pd.Series
    approximate: int
    rough_average: bool

    def text(self) -> str:
        parts = [self._withheld() if len(self.withheld) else "Every provider is listed."]
        if self.approximate:
            parts.append(
                f"For {count(self.approximate, 'provider')} with few events, or few patients without one, "
                "the best estimate is approximate, so that it gives away no count."
            )
        if len(self.unjudged):
            parts.append(f"No verdict is shown for {len(self.unjudged):,}, as it would depend on that count.")
            sides = self._lean(self.unjudged)
            if sides:
                who = "It is" if len(self.unjudged) == 1 else "Most of them are"
                parts.append(f"{who} {sides[0]} than average, so too few may stand out on that side.")
        if len(self.unlisted) > FEW_UNKNOWNS and (sides := self._lean(self.unlisted)):
            parts.append(
                f"The method's own result is withheld for {len(self.unlisted):,}, mostly {sides[0]} than "
                f"average, so that column looks {sides[1]} than the whole."
            )
        return " ".join(parts + ([ROUGH_AVERAGE] if self.rough_average else []))

    def _withheld(self) -> str:
        why = "patients, events or non-events" if self.narrow else "patients"
        many = count(len(self.withheld), "provider")
        if self.withheld.count() <= FEW_UNKNOWNS:
            lean = "They are too few to say which way that tilts the list without giving their results away."
        elif sides := self._lean(self.withheld):
            lean = f"Most of them are {sides[0]} than average, so the list looks {sides[1]} than the whole."
        else:
            lean = "They lie on both sides of the average, so that tilts the list little."
        return f"Results are withheld for {many}, to hide a small count of {why}. {lean}"

    def _lean(self, gaps: pd.Series) -> tuple[str, ...]:
        """The word for the side that most are on, and for the other; nothing if they lie on both."""
        lower = (gaps.dropna() < 0).mean()
        if not max(lower, 1 - lower) >= LEANING:
            return ()
        words = ("lower", "higher") if self.better is None else ("better", "worse")
        return words if (lower > 0.5) == (self.better != "higher") else words[::-1]


SPREAD = ["spread", "spread_lower", "spread_upper"]
# Every provider's figures lean a little on the hidden counts. That cannot be solved for them if so many
# providers are hidden, or if patients are of so many kinds that nobody else knows what was expected.
MANY_HIDDEN, MANY_KINDS = 20, 100
UNDECIDED, PRIVATE = "undecided", "private"
PUBLIC_REASONS = {
    UNDECIDED: "Its verdict is not shown, because that would depend on a small count of patients.",
    PRIVATE: "It is not judged, because of a doubt about its data. The internal report gives the reason.",
}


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
    def many_kinds(self) -> bool:
        return self.tally.patients["kind"].nunique() >= MANY_KINDS

    @cached_property
    def as_stored(self) -> bool:
        """Whether the providers with no small count may be shown with the run's own figures."""
        if self.many_kinds:
            return True
        # A best estimate leans hard on its own group and its own past, so there many hidden are no cover.
        if any(map(self._has_small_count, self.analysis.singles)):
            return False
        return self.hidden == 0 or (self.hidden >= MANY_HIDDEN and not self.analysis.within)

    def _has_small_count(self, period: Analysis) -> bool:
        sizes, events = period.cohort.sizes, period.cohort.sums(period.outcome.events).round()
        counts = [sizes, events, sizes - events] if self.tally.totalled else [sizes]
        return bool(self.rule.small(np.array(counts)).any())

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

    @property
    def widths_are_safe(self) -> bool:
        """Overdispersion and the likeness of a patient's rows are pooled, so they carry the hidden counts."""
        outcome = self.analysis.outcome
        own = outcome.family.known_variance and outcome.patient is None
        return self.as_stored or own or not self.tally.totalled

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
        tables = {name: pd.concat([view[name] for view in views], ignore_index=True) for name in views[0]}
        return tables | {"estimates": own if self.widths_are_safe else own.assign(lower=np.nan, upper=np.nan)}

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
            if not self.as_stored:
                summary[["p_value", *SPREAD]] = np.nan
            if not self._narrow_average_is_safe(ranks, withheld):
                summary["average"] = np.nan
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
        reasons = self._reasons(public, ranks["withheld_code"].fillna(""), approximate).mask(withheld, "")
        # Whoever has a public best estimate is placed by it, so that the account adds nothing about them.
        gaps = public["estimate"] - summary["average"].item()
        account = Account(
            self.analysis.outcome.better,
            narrow=target != SYSTEM,
            withheld=(stored["estimate"] - equality["average"].item())[withheld],
            unjudged=gaps[reasons == UNDECIDED],
            unlisted=gaps[no_estimate & ~withheld],
            approximate=int(approximate.sum()),
            rough_average=target == SYSTEM and not self.total_is_safe and summary["average"].notna().item(),
        )
        sentences = reasons.map(lambda codes: in_words(codes, PUBLIC_REASONS.get(codes, ""))).astype("string")
        counts = {"providers": len(account.withheld), "approximate": account.approximate}
        return {
            "smoothed": public[KEYS + NUMBERS].assign(approximate=approximate),
            "ranks": public[KEYS + BAND].assign(withheld=sentences, withheld_code=reasons),
            "equality": summary,
            "withheld": summary[KEYS[:2]].assign(**counts, tilt=account.text()),
        }

    def _reasons(self, public: pd.DataFrame, stored: pd.Series, approximate: np.ndarray) -> pd.Series:
        """The codes for why a provider has no verdict, lest it be taken for one that is as expected."""
        # A reason with no fixed sentence quotes the provider's own data.
        quotes_data = stored.map(lambda codes: any(code not in SENTENCES for code in codes.split()))
        reasons = stored.mask(quotes_data.astype(bool), PRIVATE)
        undecided = public[["flag", "signal"]].isna().any(axis=1) & reasons.eq("")
        if approximate.any():
            # Whether a signal is doubted could itself tell the counts of a block apart.
            undecided |= self.recounted.best[["flag", "signal"]].isna().any(axis=1) & approximate
        shown = public[["flag", "signal"]].fillna("").ne("").any(axis=1)
        return reasons.mask(undecided, UNDECIDED).mask(shown, "").astype("string")

    def _recount(self, public: pd.DataFrame, summary: pd.DataFrame, stored: pd.DataFrame) -> None:
        """Put the recounted figures in place of those that rest too plainly on a small count."""
        if self.hidden == 0 and self.as_stored:
            return
        if self.sealed.all():
            summary[["p_value", "average", *SPREAD]] = np.nan
            return
        found, rows = self.recounted, self.blocked | (not self.as_stored)
        public.loc[rows, NUMBERS + BAND] = found.best.loc[rows, NUMBERS + BAND]
        # A recount knows only each provider's total, which would misplace a specialist.
        public.loc[rows & public["provider"].isin(self.analysis.specialties["provider"]), NUMBERS] = np.nan
        if self.analysis.inference.against == "group":
            # A recount tests against the average.
            public.loc[rows, BAND] = pd.NA
        # Nobody is given a stronger band in public than the run itself gave.
        for name in ("flag", "signal"):
            upheld = public[name].eq("") | public[name].eq(stored[name]) | stored[name].eq("alarm")
            public[name] = public[name].where(upheld.fillna(False))
        replaced = [] if self.as_stored else ["p_value", *SPREAD]
        if not self.total_is_safe:
            replaced.append("average")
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
        named = self.results.brief.targets.get(ranks["target"].iloc[0])
        by_provider = whole or (named is not None and named.provider is not None)
        return not self.rule.small(cells).any() and not (by_provider and any(sides))
